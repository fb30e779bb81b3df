import ast
from pathlib import Path

import jaxsde
from jaxsde._cli.options import effect_names
from jaxsde._model.effects.choice import EFFECT_KINDS

ROOT = Path(jaxsde.__file__).parent
TREES = {file.relative_to(ROOT): ast.parse(file.read_text("utf-8")) for file in ROOT.rglob("*.py")}
APART = ["_checks", "_dynamics", "_summaries"]
FACES = "_api functionals stationary numpyro _plots plots"
FIT_CLASSES = [("_api", name) for name in ("base_fit.py", "posterior_fit.py", "map_fit.py")]
LEGACY_FORMATS = Path("_storage/legacy.py")  # old files held each effect's numbers in fixed places
LAYERS = [
    "_version _support",
    "_data",
    "kernels priors noise trends penalties effects _model",
    "_functions",
    "_likelihood",
    "_inference",
    "_running",
    "_planning",
    "_results",
    " ".join(APART),
    "_storage",
    FACES,
    "_cli __main__ __init__",
]
LEVEL = {name: k for k, names in enumerate(LAYERS) for name in names.split()}


def home(file):
    return file.parts[0].removesuffix(".py")


def imported(file):
    """The dotted names that a file imports, each as its parts."""
    for node in ast.walk(TREES[file]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from (prefix + alias.name.split(".") for alias in node.names)


def package_imports(file):
    return [(parts + ["__init__"])[1:] for parts in imported(file) if parts[0] == "jaxsde"]


def test_imports_point_one_way():
    for file in TREES:
        for name, *_ in package_imports(file):
            assert LEVEL.get(name, len(LAYERS) - 1) <= LEVEL[home(file)], f"{file} imports {name}"
            assert name == home(file) or not {name, home(file)} <= set(APART), f"{file} imports {name}"


def test_the_runner_knows_no_sampler_and_no_statistics():
    for file in TREES:
        for parts in package_imports(file) if home(file) == "_running" else ():
            allowed = parts[:2] in (["_inference", "protocol"], ["_inference", "variates"])
            assert allowed or parts[0] == "_running" or LEVEL[parts[0]] == 0, f"{file} imports {parts}"


def test_the_engine_the_storage_the_summary_and_the_command_know_no_effect():
    folders = ("_likelihood/statespace/", "_storage/", "_summaries/", "_cli/", "_results/", "_dynamics/", "_plots/")
    classes = {kind.__name__ for kind in EFFECT_KINDS.values()}
    for file in TREES:
        if file.as_posix().startswith(folders) and file != LEGACY_FORMATS:
            for parts in package_imports(file):
                assert parts[0] != "effects", f"{file} imports the registry's classes"
                assert not classes & {name.removesuffix("Component") for name in parts}, f"{file} imports {parts}"


def test_the_help_lists_the_effects_of_the_registry():
    assert effect_names() == list(EFFECT_KINDS)


def test_the_pure_layers_read_no_file():
    for file in TREES:
        if home(file) in ("_functions", "_likelihood", "_inference"):
            assert not {"pandas", "arviz", "xarray", "h5py", "pathlib"} & {parts[0] for parts in imported(file)}, file


def test_no_face_reaches_into_a_fit():
    private = {name for name in {*dir(jaxsde.Fit), *dir(jaxsde.MapFit), "_estimate"} if name[0] == "_" != name[1]}
    for file, tree in TREES.items():
        if file.parts[:2] not in FIT_CLASSES and LEVEL[home(file)] >= LEVEL["_api"]:
            assert not private & {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}, file


def test_every_public_name_resolves():
    assert all(getattr(jaxsde, name) is not None for name in dir(jaxsde))
    assert set(dir(jaxsde)) == set(jaxsde.__all__)
