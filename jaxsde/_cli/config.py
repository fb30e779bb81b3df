"""This module reads a model, and the settings of its fit, from a TOML file.

Each component of the model has a section, whose `type` names a class and whose other keys are that class's arguments.
"""

import dataclasses
import tomllib
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from jaxsde import kernels, noise, penalties, priors, trends
from jaxsde._model.effects.choice import AUTO, EFFECT_KINDS, Effects, as_effects
from jaxsde._model.model import Model
from jaxsde._support import validate
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike

# For each section that has a `type`, the class that each type stands for.
_COMPONENT_CLASSES: dict[str, dict[str, Any]] = {
    "kernel": {"gaussian": kernels.Gaussian, "matern": kernels.Matern},
    "prior": {
        "student_t": priors.StudentT,
        "horseshoe": priors.Horseshoe,
        "normal": priors.Normal,
        "adaptive": priors.Adaptive,
    },
    "noise": {"parametric": noise.Parametric, "learned": noise.Learned},
    "trend": {"polynomial": trends.Polynomial, "none": None},
    "penalty": {
        "ridge": penalties.Ridge,
        "lasso": penalties.Lasso,
        "group_lasso": penalties.GroupLasso,
        "student_t": penalties.StudentT,
    },
}
# For each section of plain values, its keys. They are arguments of `Model` and of `fit`.
_OPTION_KEYS = {
    "model": ("finite_step", "centers"),
    "sampler": ("chains", "warmup", "draws", "thin", "seed", "dtype", "keep_weights"),
}


class Config(NamedTuple):
    """This is what a config file asks for.

    Attributes:
        model: The model, or None if the file describes no part of one.
        sampler_options: Keyword arguments for `fit`, such as `chains` and `draws`.
        penalty: The penalty for `fit_map`, or None if the file has none.
        effects: How the data depart from a plain diffusion, such as by jumps. None if the file has no [effects].
    """

    model: Model | None
    sampler_options: dict[str, Any]
    penalty: penalties.Penalty | None
    effects: Effects | None = None


def _require_allowed_keys(location: str, keys: Iterable[str], allowed_keys: Collection[str]) -> None:
    """Raise an `InputError` at the first key that is not allowed. `location` says where in the file the keys are."""
    for key in keys:
        if key not in allowed_keys:
            choices = ", ".join(allowed_keys) or "no other key"
            raise InputError(f"Unknown key {key!r} in {location}. It takes: {choices}.")


def build_component(section: str, entries: dict[str, Any]) -> Any:
    """Return the kernel, prior, noise, trend or penalty that a section describes. A trend of type "none" gives None.

    Args:
        section: The section's name.
        entries: Its keys and values. A kernel may also have a `matrix`, which makes it separable.

    Raises:
        InputError: If the type is missing or unknown, or a key or a value does not suit it.
    """
    arguments = dict(entries)
    type_name = arguments.pop("type", None)
    classes = _COMPONENT_CLASSES[section]
    if not isinstance(type_name, str) or type_name not in classes:
        raise InputError(f"[{section}] needs a type, one of {', '.join(classes)}; it has {type_name!r}.")
    component_class = classes[type_name]

    fields = () if component_class is None else dataclasses.fields(component_class)
    # A field with metadata holds a user's function, which a file cannot give.
    allowed_keys = [field.name for field in fields if not field.metadata]
    if section == "kernel":
        allowed_keys.append("matrix")
    _require_allowed_keys(f"[{section}]", arguments, allowed_keys)

    if component_class is None:
        return None
    matrix = arguments.pop("matrix", None)
    component = component_class(**arguments)
    return component if matrix is None else kernels.Separable(component, matrix)


def _build_effects(entries: dict[str, Any]) -> Effects:
    """Return the effects of the section [effects]. Each key is true, false, or a table of the parameters to fix."""
    _require_allowed_keys("[effects]", entries, [AUTO, *EFFECT_KINDS])
    effects: list[Any] = []
    for name, value in entries.items():
        if isinstance(value, dict) and name != AUTO:
            effect_class = EFFECT_KINDS[name]
            parameter_names = [field.name for field in dataclasses.fields(effect_class)]
            _require_allowed_keys(f"[effects.{name}]", value, parameter_names)
            effects.append(effect_class(**value))
        elif validate.flag(f"{name} in [effects]", value):
            effects.append(name)
    return as_effects(effects)


def parse_config(tables: dict[str, Any]) -> Config:
    """Return the config that a parsed TOML file describes, or raise an `InputError` that says what is wrong in it."""
    _require_allowed_keys("the config", tables, [*_COMPONENT_CLASSES, *_OPTION_KEYS, "effects"])
    for section, entries in tables.items():
        if not isinstance(entries, dict):
            raise InputError(f"{section} must be a table in the config: write [{section}], and its keys below.")
    for section, allowed_keys in _OPTION_KEYS.items():
        _require_allowed_keys(f"[{section}]", tables.get(section, {}), allowed_keys)

    components = {
        section: build_component(section, entries)
        for section, entries in tables.items()
        if section in _COMPONENT_CLASSES
    }
    penalty = components.pop("penalty", None)
    effects = _build_effects(tables["effects"]) if "effects" in tables else None

    model = None
    model_arguments = components | tables.get("model", {})
    if model_arguments:
        # What the file leaves out comes from `Model.default()` if its prior is adaptive, and otherwise from `Model()`.
        is_adaptive = isinstance(model_arguments.get("prior"), priors.Adaptive)
        base_model = Model.default() if is_adaptive else Model()
        model = dataclasses.replace(base_model, **model_arguments)
    return Config(model, tables.get("sampler", {}), penalty, effects)


def load_config(path: PathLike | None) -> Config:
    """Return the config in a TOML file, or an empty one if `path` is None.

    Raises:
        InputError: If the file cannot be read, is not TOML, or has a key or a value that cannot be used.
    """
    if path is None:
        return parse_config({})
    try:
        with open(path, encoding="utf-8-sig") as file:  # some editors begin a file with a byte-order mark
            return parse_config(tomllib.loads(file.read()))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The config {path} is not valid TOML in UTF-8: {error}.") from None
