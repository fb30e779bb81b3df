"""This module makes `summary.json`, which holds the numbers of a fit's report.

The fields of the summary's classes, and of the findings of `fit.check()`, become its keys. So renaming one of those
changes the file.
"""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from jaxsde._api.base_fit import estimate_of
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._cli.report_text import verdict
from jaxsde._results.derived import Quantity


def _to_json_types(value: Any) -> Any:
    """Return a value with everything in it as a type that JSON has. JSON has no infinity or NaN, so those are None."""
    if dataclasses.is_dataclass(value):
        # A field that is left out of comparisons is no part of the result.
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.compare}
    elif isinstance(value, Quantity):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()

    if isinstance(value, dict):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    if isinstance(value, complex):
        return {"real": value.real, "imaginary": value.imag}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _summarise_parameter(draws: np.ndarray) -> Quantity | list[Any]:
    """Return the estimate and interval of draws (chain, draw), or nested lists of them for draws with further axes."""
    if draws.ndim == 2:
        return Quantity.of(draws)
    return [_summarise_parameter(entry_draws) for entry_draws in np.moveaxis(draws, 2, 0)]


def _summarise_effects(fit: Fit | MapFit) -> dict[str, dict[str, Any]]:
    """Return each effect's parameters, and the "gain" in log-likelihood for which "auto" added it, or else None."""
    selection = estimate_of(fit).selection
    effects = {}
    for effect_name, parameter_draws in fit.effects.items():
        entries: dict[str, Any] = {name: _summarise_parameter(draws) for name, draws in parameter_draws.items()}
        entries["gain"] = None if selection is None else selection.gains.get(effect_name)
        effects[effect_name] = entries
    return effects


def summary_json(fit: Fit | MapFit) -> str:
    """Return the text of a fit's `summary.json`."""
    summary = fit.summary()
    series = fit.series
    fit_verdict = verdict(fit)
    # Real eigenvalues are written as complex ones too, so that a reader meets one form.
    fixed_points = [
        dataclasses.replace(point, eigenvalues=point.eigenvalues.astype(complex)) for point in summary.fixed_points
    ]
    contents = {
        "data": {
            "columns": series.names,
            "units": series.units or [""] * series.dim,
            "time_unit": series.time_unit,
            "step": series.dt,
            "increments": fit.num_increments,
            "notes": series.notes,
        },
        "verdict": {"level": fit_verdict.rating, "text": fit_verdict.text},
        "converged": bool(fit.converged),
        "findings": list(fit.check()),
        "equations": summary.equations,
        "latex": summary.latex,
        "transitions": summary.transitions,
        "irreversibility": summary.irreversibility,
        "noise": summary.noise,
        "fixed_points": fixed_points,
        "correlations": [{"columns": pair, "value": value} for pair, value in summary.correlations.items()],
        "effects": _summarise_effects(fit),
        "events": summary.events,
        "inputs": summary.inputs,
        "falling": summary.falling,
        "method": summary.method,
        "rivals": summary.rivals,
    }
    return json.dumps(_to_json_types(contents), indent=1, ensure_ascii=False, allow_nan=False) + "\n"
