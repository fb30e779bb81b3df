"""Learn a stochastic differential equation from a time series, with a posterior.

`fit` samples the posterior of the drift b and the noise σ of dX = b(X) dt + σ(X) dW, and returns a `Fit`. `fit_map`
gives a penalised estimate instead. `read` takes a series from a file, `simulate` makes one, and `load` opens a saved
fit. A `Model` is built from the classes in `kernels`, `priors`, `noise`, `trends` and `effects`. `sampler`, `loss` and
`log_likelihood` give pure functions, for use under JAX's transformations.
"""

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

# The module that defines each function and class. It is imported on first use, since JAX, optax, NumPyro, pandas and
# matplotlib each take a good part of a second.
_DEFINING_MODULES = {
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
    """Import a public function, class or module on its first use."""
    if name in _DEFINING_MODULES:
        return getattr(import_module(f"jaxsde.{_DEFINING_MODULES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxsde.{name}")
    raise AttributeError(f"module 'jaxsde' has no attribute {name!r}")


def __dir__() -> list[str]:
    """Return the public names, including those that are not imported yet."""
    return list(__all__)
