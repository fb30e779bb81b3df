"""Learn a stochastic differential equation from a time series, with a posterior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsde._errors import ConvergenceWarning, DataWarning, InputError, NumericalError
from jaxsde._version import __version__

if TYPE_CHECKING:
    from jaxsde import effects, functionals, kernels, noise, numpyro, penalties, plots, priors, stationary, trends
    from jaxsde._data.reading.read import read
    from jaxsde._dynamics.simulation import simulate
    from jaxsde._fit import fit
    from jaxsde._fit_map import fit_map
    from jaxsde._fitted import Fit, MapFit, load
    from jaxsde._loss import log_likelihood, loss
    from jaxsde._model import Model
    from jaxsde._sampler import sampler

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "MapFit",
    "Model",
    "NumericalError",
    "__version__",
    "effects",
    "fit",
    "fit_map",
    "functionals",
    "kernels",
    "load",
    "log_likelihood",
    "loss",
    "noise",
    "numpyro",
    "penalties",
    "plots",
    "priors",
    "read",
    "sampler",
    "simulate",
    "stationary",
    "trends",
]

# Imported on first use: JAX, optax, NumPyro, pandas and matplotlib each take a good part of a second.
_HOMES = {
    "Fit": "_fitted",
    "MapFit": "_fitted",
    "Model": "_model",
    "fit": "_fit",
    "fit_map": "_fit_map",
    "load": "_fitted",
    "log_likelihood": "_loss",
    "loss": "_loss",
    "read": "_data.reading.read",
    "sampler": "_sampler",
    "simulate": "_dynamics.simulation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxsde.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxsde.{name}")
    raise AttributeError(f"module 'jaxsde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
