"""Every public function and class has a whole docstring, and its example runs."""

import doctest
import importlib
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsde
from tests.fits import stored

ROOT = Path(jaxsde.__file__).parent


def modules_with_examples():
    for file in sorted(ROOT.rglob("*.py")):
        if ">>>" in file.read_text("utf-8"):
            name = ".".join(file.relative_to(ROOT.parent).with_suffix("").parts)
            yield importlib.import_module(name.removesuffix(".__init__"))


def docstring_tests():
    for module in modules_with_examples():
        yield from (test for test in doctest.DocTestFinder().find(module, globs={}) if test.examples)


@pytest.fixture(scope="module")
def example_names(well, default_fit, horseshoe_fit):
    """The names that an example may use without defining them."""
    return {
        "np": np,
        "jax": jax,
        "jnp": jnp,
        "jaxsde": jaxsde,
        "x": well,
        "fit": default_fit,
        "horseshoe_fit": horseshoe_fit,
        "map_fit": jaxsde.fit_map(well, 0.05),
        "plane_fit": stored("plane"),
        "noisy_fit": stored("noisy"),
        "forced_fit": stored("forced"),
        "switching_fit": stored("moving well"),
    }


@pytest.mark.study
@pytest.mark.parametrize("test", list(docstring_tests()), ids=lambda test: test.name.removeprefix("jaxsde."))
def test_the_example_runs(test, example_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = dict(example_names)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(test)
    plt.close("all")
    assert not outcome.failed


def public_callables(owner=jaxsde, prefix=""):
    """Yield the name and the value of each public function and class, and of each method of a fit."""
    for name in owner.__all__:
        value = getattr(owner, name)
        if inspect.ismodule(value):
            yield from public_callables(value, f"{name}.")
        elif callable(value):
            yield prefix + name, value
        if value is jaxsde.Fit or value is jaxsde.MapFit:
            methods = inspect.getmembers(value, inspect.isfunction)
            yield from ((f"{name}.{method}", function) for method, function in methods if method[0] != "_")


def omissions(value):
    """Return what the docstring of a public function or class lacks."""
    docstring = inspect.getdoc(value) or ""
    if isinstance(value, type) and issubclass(value, Exception):
        return [] if docstring.split("\n")[0].endswith(".") else ["a sentence"]
    needed = [">>>"]
    if value not in (jaxsde.Fit, jaxsde.MapFit):  # users do not call these
        signature = inspect.signature(value)
        needed += [f"{name}:" for name in signature.parameters if name != "self"]
        if inspect.isfunction(value) and signature.return_annotation not in (None, "None"):
            needed.append("Returns:")
    return [text for text in needed if text not in docstring]


def test_each_public_docstring_has_the_arguments_the_result_and_an_example():
    assert {name: omissions(value) for name, value in public_callables() if omissions(value)} == {}


def test_an_omission_is_seen():
    def terse(points) -> float:
        """(chain, draw, k, d)."""

    assert omissions(terse) == [">>>", "points:", "Returns:"]
