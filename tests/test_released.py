"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.stored.surface import rounded_fit, surface

RELEASES = sorted((Path(__file__).parent / "stored").glob("surface-*.json"))


@pytest.fixture(scope="module")
def present():
    return surface(rounded_fit())


def breaks(released, present):
    for name, before in released.items():
        if name not in present:
            yield f"{name} is gone"
            continue
        now, by_position = present[name], [own[0] for own in before if own[1]]
        defaults = {own[0]: own[2] for own in now}
        if [own[0] for own in now if own[1]][: len(by_position)] != by_position:
            yield f"{name} takes its arguments in another order"
        for parameter, _, default in before:
            if parameter not in defaults or default not in (None, defaults.pop(parameter)):
                yield f"{name} has lost or changed {parameter}"
        yield from (f"{name} now needs {new}" for new, default in defaults.items() if default is None)


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_every_released_name_parameter_and_flag_is_kept(present, release):
    assert list(breaks(json.loads(release.read_text()), present)) == []


def test_a_break_is_seen(present):
    x, dt, *rest = present["fit"]
    for changed in (
        [dt, x, *rest],
        [x, dt, *rest[1:]],
        [x, dt, ["new", False, None], *rest],
        [x, [*dt[:2], "1"], *rest],
    ):
        assert list(breaks(present, present | {"fit": changed}))
    assert list(breaks(present | {"jaxsde fit --gone": []}, present)) and RELEASES
