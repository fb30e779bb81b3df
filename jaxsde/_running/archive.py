"""Trees of the library's values as JSON and a set of arrays: the form in which fits and checkpoints are stored.

Only the classes below can be rebuilt, so a file runs no code. Their names and fields are part of the saved format:
to change one, raise FORMAT_VERSION and migrate the older tree in `require_readable`'s callers.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsde import kernels, noise, penalties, priors, trends
from jaxsde._data.series import Series
from jaxsde._design import dictionary, expansion, field, frame, regression
from jaxsde._errors import InputError
from jaxsde._inference import adaptive, gibbs, moments, systems
from jaxsde._model import Model
from jaxsde._running.chains import Job
from jaxsde._running.gibbs_job import GibbsDecoder
from jaxsde._running.plan import Plan

FORMAT_VERSION = 1

_CLASSES: dict[str, Any] = {
    **{
        f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name)
        for module in (kernels, noise, penalties, priors, trends)
        for name in module.__all__
    },
    "Model": Model,
    "Series": Series,
    "Frame": frame.Frame,
    "Monomials": frame.Monomials,
    "Dictionary": dictionary.Dictionary,
    "KernelFeatures": expansion.KernelFeatures,
    "UserTerms": expansion.UserTerms,
    "KernelBasis": expansion.KernelBasis,
    "Field": field.Field,
    "ShapedNoise": field.ShapedNoise,
    "LearnedNoise": field.LearnedNoise,
    "Plan": Plan,
    "Job": Job,
    "gibbs.Sampler": gibbs.Gibbs,
    "gibbs.Design": gibbs.Design,
    "gibbs.State": gibbs.State,
    "gibbs.Decoder": GibbsDecoder,
    "gibbs.Moments": moments.Moments,
    "gibbs.Split": systems.Split,
    "gibbs.Kronecker": systems.Kronecker,
    "gibbs.Coupled": systems.Coupled,
    "adaptive.Sampler": adaptive.Regressions,
    "adaptive.Design": adaptive.Design,
    "adaptive.State": adaptive.State,
    "adaptive.Decoder": regression.Decoder,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}


@dataclasses.dataclass(frozen=True)
class MissingFunction:
    """Stands for a user's function, which a file cannot hold."""

    role: str

    def __call__(self, *args: Any) -> Any:
        raise InputError(
            f"This needs the function that the model had as its {self.role}, which a saved fit cannot hold. "
            f"Pass it again: jaxsde.load(path, {self.role}=your_function)."
        )


def encode(tree: Any) -> tuple[str, dict[str, np.ndarray]]:
    arrays: dict[str, np.ndarray] = {}
    seen: dict[int, str] = {}

    def visit(value: Any, role: str | None = None) -> Any:
        if role and value is not None:
            return {"function": role}
        if isinstance(value, np.ndarray):
            name = seen.setdefault(id(value), f"a{len(seen)}")
            arrays[name] = value
            return {"array": name, "shape": value.shape, "dtype": value.dtype.name}
        if type(value) in _NAMES:
            if dataclasses.is_dataclass(value):
                parts = {
                    f.name: visit(getattr(value, f.name), f.metadata.get("role")) for f in dataclasses.fields(value)
                }
            else:
                parts = {name: visit(part) for name, part in value._asdict().items()}
            return {"class": _NAMES[type(value)], "fields": parts}
        if isinstance(value, dict):
            return {"dict": {key: visit(part) for key, part in value.items()}}
        if isinstance(value, tuple | list):
            return [visit(part) for part in value]
        return value.item() if isinstance(value, np.generic) else value

    return json.dumps(visit(tree)), arrays


def decode(text: str, arrays: Mapping[str, Any], functions: Mapping[str, Callable[..., Any] | None]) -> Any:
    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(visit, node))
        if not isinstance(node, dict):
            return node
        if "function" in node:
            return functions.get(node["function"]) or MissingFunction(node["function"])
        if "array" in node:
            return np.asarray(arrays[node["array"]], node["dtype"]).reshape(node["shape"])
        if "dict" in node:
            return {key: visit(part) for key, part in node["dict"].items()}
        return _CLASSES[node["class"]](**{name: visit(part) for name, part in node["fields"].items()})

    return visit(json.loads(text))


def digest(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    total = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        total.update(np.ascontiguousarray(arrays[name]).ravel().data)
    return total.hexdigest()


def user_functions(value: Any) -> dict[str, Callable[..., Any]]:
    """The functions inside a model, by role."""
    found: dict[str, Callable[..., Any]] = {}
    for entry in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        part = getattr(value, entry.name)
        found |= {entry.metadata["role"]: part} if entry.metadata and part is not None else user_functions(part)
    return found


def require_readable(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, and this jaxsde reads up to {FORMAT_VERSION}. "
            "It comes from a newer release: upgrade jaxsde."
        )
