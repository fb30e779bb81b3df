"""A model and its sampler's settings from a TOML file."""

import dataclasses
import tomllib
from typing import Any, NamedTuple

from jaxsde import kernels, noise, penalties, priors, trends
from jaxsde._model.effects.choice import AUTO, EFFECT_KINDS, Effects, as_effects
from jaxsde._model.model import Model
from jaxsde._support import validate
from jaxsde._support.errors import InputError
from jaxsde._support.files import PathLike

KINDS: dict[str, dict[str, Any]] = {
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
_PLAIN = {
    "model": ("finite_step", "centers"),
    "sampler": ("chains", "warmup", "draws", "thin", "seed", "dtype", "keep_weights"),
}


class Config(NamedTuple):
    model: Model | None
    sampler: dict[str, Any]
    penalty: penalties.Penalty | None
    effects: Effects | None = None


def _require_known(where: str, keys: Any, known: Any) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"Unknown key {key!r} in {where}. It takes: {', '.join(known) or 'no other key'}.")


def build_part(section: str, entries: dict[str, Any]) -> Any:
    entries = dict(entries)
    kind = entries.pop("type", None)
    if not isinstance(kind, str) or kind not in KINDS[section]:
        raise InputError(f"[{section}] needs a type, one of {', '.join(KINDS[section])}; it has {kind!r}.")
    cls = KINDS[section][kind]
    known = [entry.name for entry in dataclasses.fields(cls) if not entry.metadata] if cls else []
    _require_known(f"[{section}]", entries, known + ["matrix"] * (section == "kernel"))
    matrix = entries.pop("matrix", None)
    part = cls and cls(**entries)
    return part if matrix is None else kernels.Separable(part, matrix)


def _build_effects(entries: dict[str, Any]) -> Effects:
    """Each key is true, false, or a table of the parameters that are known."""
    _require_known("[effects]", entries, [AUTO, *EFFECT_KINDS])
    chosen: list[Any] = []
    for name, value in entries.items():
        if isinstance(value, dict) and name != AUTO:
            _require_known(f"[effects.{name}]", value, [entry.name for entry in dataclasses.fields(EFFECT_KINDS[name])])
            chosen.append(EFFECT_KINDS[name](**value))
        elif validate.flag(f"{name} in [effects]", value):
            chosen.append(name)
    return as_effects(chosen)


def parse_config(tables: dict[str, Any]) -> Config:
    _require_known("the config", tables, [*KINDS, *_PLAIN, "effects"])
    for section, entries in tables.items():
        if not isinstance(entries, dict):
            raise InputError(f"{section} must be a table in the config: write [{section}], and its keys below.")
    for section, known in _PLAIN.items():
        _require_known(f"[{section}]", tables.get(section, {}), known)
    parts = {section: build_part(section, entries) for section, entries in tables.items() if section in KINDS}
    penalty = parts.pop("penalty", None)
    parts |= tables.get("model", {})
    base = Model.default() if isinstance(parts.get("prior"), priors.Adaptive) else Model()
    effects = _build_effects(tables["effects"]) if "effects" in tables else None
    return Config(dataclasses.replace(base, **parts) if parts else None, tables.get("sampler", {}), penalty, effects)


def load_config(path: PathLike | None) -> Config:
    if path is None:
        return parse_config({})
    try:
        with open(path, encoding="utf-8-sig") as file:
            return parse_config(tomllib.loads(file.read()))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The config {path} is not valid TOML in UTF-8: {error}.") from None
