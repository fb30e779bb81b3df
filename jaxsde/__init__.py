"""Learn a stochastic differential equation from a time series, with a posterior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsde._support.errors import ConvergenceWarning, DataWarning, InputError, NumericalError
from jaxsde._version import __version__

if TYPE_CHECKING:
    from jaxsde import effects, functionals, kernels, noise, numpyro, penalties, plots, priors, stationary, trends
    from jaxsde._api.fit import fit
    from jaxsde._api.fit_map import fit_map
    from jaxsde._api.load import load
    from jaxsde._api.loss import log_likelihood, loss
    from jaxsde._api.map_fit import MapFit
    from jaxsde._api.posterior_fit import Fit
    from jaxsde._api.read import read
    from jaxsde._api.sampler import sampler
    from jaxsde._dynamics.simulation import simulate
    from jaxsde._model.model import Model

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
    "Fit": "_api.posterior_fit",
    "MapFit": "_api.map_fit",
    "Model": "_model.model",
    "fit": "_api.fit",
    "fit_map": "_api.fit_map",
    "load": "_api.load",
    "log_likelihood": "_api.loss",
    "loss": "_api.loss",
    "read": "_api.read",
    "sampler": "_api.sampler",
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
