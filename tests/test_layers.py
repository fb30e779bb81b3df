import ast
from pathlib import Path

import jaxsde

LAYERS = [
    "_errors _version _validate _arrays _files",
    "_data",
    "kernels priors noise trends penalties _model",
    "_design",
    "_inference",
    "_running",
    "_results",
    "_fit _fit_map _sampler functionals stationary numpyro plots",
    "_cli __main__ __init__",
]


def test_imports_point_one_way():
    level, root = {name: k for k, names in enumerate(LAYERS) for name in names.split()}, Path(jaxsde.__file__).parent
    for file in root.rglob("*.py"):
        own = level[file.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsde"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert level.get(name, len(LAYERS) - 1) <= own, f"{file} imports {name}"


def test_every_public_name_resolves():
    assert all(getattr(jaxsde, name) is not None for name in jaxsde.__all__)
