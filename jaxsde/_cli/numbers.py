"""The numbers of a report, as JSON."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from jaxsde._api.base_fit import estimate_of
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._cli.report import verdict
from jaxsde._results.derived import Quantity


def _plain(value: Any) -> Any:
    """JSON has no infinity, so that is null."""
    if dataclasses.is_dataclass(value):
        value = {own.name: getattr(value, own.name) for own in dataclasses.fields(value) if own.compare}
    elif isinstance(value, Quantity):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return {"real": value.real, "imaginary": value.imag}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _parameter(draws: np.ndarray) -> Quantity | list[Quantity]:
    return Quantity.of(draws) if draws.ndim == 2 else [Quantity.of(own) for own in np.moveaxis(draws, 2, 0)]


def summary_json(fit: Fit | MapFit) -> str:
    summary, series, selection = fit.summary(), fit.series, estimate_of(fit).selection
    effects = {
        name: {key: _parameter(draws) for key, draws in own.items()} | {"gain": selection and selection.gains.get(name)}
        for name, own in fit.effects.items()
    }
    points = [dataclasses.replace(own, eigenvalues=own.eigenvalues.astype(complex)) for own in summary.fixed_points]
    numbers = {
        "data": {
            "columns": series.names,
            "units": series.units or [""] * series.dim,
            "time_unit": series.time_unit,
            "step": series.dt,
            "increments": fit.num_increments,
            "notes": series.notes,
        },
        "verdict": dict(zip(("level", "text"), verdict(fit), strict=True)),
        "converged": bool(fit.converged),
        "findings": list(fit.check()),
        **{name: getattr(summary, name) for name in ("equations", "latex", "transitions", "irreversibility", "noise")},
        "fixed_points": points,
        "correlations": [{"columns": pair, "value": own} for pair, own in summary.correlations.items()],
        "effects": effects,
        **{name: getattr(summary, name) for name in ("events", "inputs", "falling", "method")},
    }
    return json.dumps(_plain(numbers), indent=1, ensure_ascii=False, allow_nan=False) + "\n"
