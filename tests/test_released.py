"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.stored.surface import surface

RELEASES = sorted((Path(__file__).parent / "stored").glob("surface-*.json"))


@pytest.fixture(scope="module")
def present():
    return surface()


def positional_names(parameters):
    return [name for name, by_position, _ in parameters if by_position]


def breaks(released, present):
    """Yield a sentence for each way in which a program written against `released` could now fail."""
    for name, before in released.items():
        if name not in present:
            yield f"{name} is gone"
            continue
        positions = positional_names(before)
        if positional_names(present[name])[: len(positions)] != positions:
            yield f"{name} takes its arguments in another order"
        defaults = {parameter: default for parameter, _, default in present[name]}
        for parameter, _, default in before:
            if parameter not in defaults or default not in (None, defaults.pop(parameter)):
                yield f"{name} has lost or changed {parameter}"
        yield from (f"{name} now needs {new}" for new, default in defaults.items() if default is None)


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_every_released_name_parameter_and_flag_is_kept(present, release):
    assert list(breaks(json.loads(release.read_text()), present)) == []


def test_a_break_is_seen(present):
    x, dt, *others = present["fit"]
    for changed in (
        [dt, x, *others],
        [x, dt, *others[1:]],
        [x, dt, ["new", False, None], *others],
        [x, [*dt[:2], "1"], *others],
    ):
        assert list(breaks(present, present | {"fit": changed}))
    assert list(breaks(present | {"jaxsde fit --gone": []}, present)) and RELEASES
