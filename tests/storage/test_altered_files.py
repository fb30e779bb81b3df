"""A file that someone has changed, checksum and all, is refused or works. It never does anything else."""

import json
import shutil
import tracemalloc
import zipfile
import zlib
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxsde
from jaxsde._storage.trees import digest
from tests.stored import make
from tests.support import as_study

STORED = Path(make.__file__).parent
FITS = sorted(STORED.glob("format*/*.nc"))
TRIALS = 24
ODD = [None, True, -1, 0, 3, 2**40, 0.5, float("nan"), "learn", "", [], [1], {}, {"function": "kernel"}, {"dict": {}}]


def opened(file):
    with h5py.File(file) as source:
        group = source["jaxsde"]
        arrays = {name: group[name][:] for name in group if not name.endswith("_size")}
        arrays |= {name: source[place][:].ravel() for name, place in group.attrs.items() if name[0] == "a"}
        return dict(source.attrs), json.loads(group.attrs["tree"]), arrays


def write(file, attributes, tree, arrays):
    with h5py.File(file, "w") as target:
        target.attrs.update(attributes)
        group = target.create_group("jaxsde")
        group.attrs.update(tree=json.dumps(tree), sha256=digest(json.dumps(tree), arrays))
        group.update(arrays)
    return file


def places(node):
    for key in range(len(node)) if isinstance(node, list) else node if isinstance(node, dict) else ():
        yield node, key
        yield from places(node[key])


def alter(tree, arrays, random):
    def pick(options):
        return options[random.integers(len(options))]

    everywhere = list(places(tree))
    node, key = pick(everywhere)
    array = pick([node for node, key in everywhere if key == "array" and all(node["shape"])])
    values = arrays[array["array"]]
    match random.integers(6):
        case 0:
            node[key] = pick(ODD)
        case 1:
            del node[key]
        case 2:
            other, at = pick([place for place in everywhere if type(place[0][place[1]]) is type(node[key])])
            node[key] = json.loads(json.dumps(other[at]))
        case 3:
            odd = [-1, 10**9, 40] if values.dtype.kind == "i" else [np.nan, np.inf, -1.0, 0.0]
            values.flat[random.integers(values.size)] = pick(odd)
        case 4 if array["shape"]:
            axis = random.integers(len(array["shape"]))
            indices = np.arange(max(0, array["shape"][axis] + pick([-1, 1]))) % array["shape"][axis]
            arrays["altered"] = values.reshape(array["shape"]).take(indices, axis)
            array.update(array="altered", shape=arrays["altered"].shape)
        case _:
            arrays["altered"] = values.astype(pick(["float32", "int32", "int64", "float64"]))
            array.update(array="altered", dtype=arrays["altered"].dtype.name)


def sample_parameter(file):
    """A summary under jumps or a forcing takes seconds. Those files, and the older formats, are studies."""
    name = f"{file.parent.name}/{file.name}"
    return (
        name
        if file.parent == FITS[-1].parent and file.stem not in ("changes", "shocks", "events", "heavy")
        else as_study(name)
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [sample_parameter(file) for file in FITS])
def test_an_altered_fit_is_refused_or_works(name, tmp_path):
    """The formats have much in common, so each file gets other alterations."""
    original = opened(STORED / name)
    random = np.random.default_rng(zlib.crc32(name.encode()))
    refused = 0
    for trial in range(TRIALS):
        attributes, tree, arrays = deepcopy(original)
        alter(tree, arrays, random)
        try:
            fit = jaxsde.load(write(tmp_path / "fit.nc", attributes, tree, arrays))
        except jaxsde.InputError:
            refused += 1
            continue
        with suppress(jaxsde.InputError, jaxsde.NumericalError):
            assert np.isfinite(make.answers(fit)).all() and str(fit), trial
    assert TRIALS / 2 < refused < TRIALS


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "file",
    [
        *(f"format1/horseshoe/{name}.npz" for name in ("plan", "state", "draws-000000000000")),
        *(f"{folder.parent.name}/events/plan.npz" for folder in sorted(STORED.glob("format*/events/"))),
    ],
)
@pytest.mark.study
def test_an_altered_checkpoint_is_refused_or_resumes(file, tmp_path):
    sample, name, refused = (STORED / file).parent, (STORED / file).name, 0
    before = jaxsde.load(sample.with_suffix(".nc"))
    for seed in range(15):
        folder, arrays = shutil.copytree(sample, tmp_path / str(seed)), dict(np.load(sample / name))
        tree = json.loads(str(arrays["tree"]))
        alter(tree, arrays, np.random.default_rng(seed))
        np.savez(folder / name, **arrays | {"tree": json.dumps(tree)})
        try:
            fit = jaxsde.fit(before.series, model=before.model, checkpoint=folder, resume=True, **make.RUN)
            assert np.isfinite(make.answers(fit)).all(), seed
        except (jaxsde.InputError, jaxsde.NumericalError):
            refused += 1
    assert refused > 7


def test_a_column_out_of_range_is_refused(tmp_path):
    attributes, tree, arrays = opened(STORED / "format1" / "default.nc")
    arrays[tree["dict"]["drift"]["fields"]["columns"]["array"]][0] = 10**9
    with pytest.raises(jaxsde.InputError, match="drift, a column is out of range"):
        jaxsde.load(write(tmp_path / "fit.nc", attributes, tree, arrays))


def peak_of_refusal(message, call):
    tracemalloc.start()
    try:
        with pytest.raises(jaxsde.InputError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("chunks", [None, (1000,)])
def test_an_array_that_was_never_written_is_not_allocated(tmp_path, chunks):
    file = write(tmp_path / "fit.nc", *opened(STORED / "format1" / "map.nc"))
    with h5py.File(file, "r+") as target:
        target["jaxsde"].create_dataset("a99", (10**8,), float, chunks=chunks)
    assert peak_of_refusal("declared but not written", lambda: jaxsde.load(file)) < 10**7


def test_nor_is_one_that_a_checkpoint_only_declares(tmp_path):
    folder = shutil.copytree(STORED / "format1" / "horseshoe", tmp_path / "run")
    with zipfile.ZipFile(folder / "state.npz", "a") as archive, archive.open("a99.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)})
    before = jaxsde.load(STORED / "format1" / "horseshoe.nc")
    resume = partial(jaxsde.fit, before.series, model=before.model, checkpoint=folder, resume=True, **make.RUN)
    assert peak_of_refusal("size that it declares", resume) < 10**8


def test_a_link_to_another_file_is_not_followed(tmp_path):
    file, other = (write(tmp_path / name, *opened(STORED / "format1" / "map.nc")) for name in ("fit.nc", "other.nc"))
    with h5py.File(file, "r+") as target:
        del target["jaxsde/a0"]
        target["jaxsde/a0"] = h5py.ExternalLink(str(other), "jaxsde/a0")
    with pytest.raises(jaxsde.InputError, match="a0 is missing"):
        jaxsde.load(file)
