"""`fit_map`: from data to a penalised point estimate."""

from typing import Any

import jax

from jaxsde._api.arguments import series_and_model
from jaxsde._api.fitted import MapFit
from jaxsde._functions.field import Field
from jaxsde._functions.fingerprint import function_values
from jaxsde._inference.penalised import minimise
from jaxsde._model.model import Model
from jaxsde._planning.map_plan import map_plan
from jaxsde._results.estimate import Estimate, MapRun, Variable, Variables
from jaxsde._results.variables import trend_variable
from jaxsde._running.chains import one_blas_thread
from jaxsde._support import validate
from jaxsde._support.compiling import use_compilation_cache
from jaxsde._support.errors import ConvergenceWarning, InputError, warn
from jaxsde._version import versions
from jaxsde.penalties import Penalty, Ridge


def fit_map(
    x: Any,
    dt: float | None = None,
    *,
    times: Any = None,
    model: Model | None = None,
    penalty: Penalty | None = None,
    noise_penalty: Ridge | None = None,
    optimizer: Any = None,
    max_steps: int = 5000,
    stride: int = 1,
    periods: Any = None,
    effects: Any = None,
) -> MapFit:
    """Minimise the Euler-Maruyama negative log-likelihood plus a penalty, over the drift and the noise.

    The model's priors play no part: the penalty takes their place, and a trend is unpenalised. It warns if it does not
    converge. The data's arguments are as for `fit`.

    Args:
        model: None takes a Gaussian kernel scaled to the data, a linear trend and constant noise.
        penalty: J, on the drift's kernel part. None is `Ridge(1.0)`.
        noise_penalty: on the kernel part of learned noise. None is `Ridge(1.0)`.
        optimizer: any optax optimizer; None is L-BFGS. It sees parameters measured in standard errors, so 0.01 to 0.1
            is a fair learning rate. A lasso's weights take an exact step of their own.
        effects: as for `fit`, but there are none unless they are asked for. The likelihood is then the filter's.
    """
    scaled = model is None
    series, model = series_and_model(x, dt, times, stride, periods, Model() if scaled else model, effects)
    penalty, noise_penalty = penalty or Ridge(), noise_penalty or Ridge()
    if not isinstance(noise_penalty, Ridge):
        raise InputError(f"noise_penalty must be a penalties.Ridge, not {noise_penalty!r}.")
    use_compilation_cache()
    with one_blas_thread(), jax.enable_x64(True):
        plan, model, selection, hidden, extras = map_plan(series, model, noise_penalty.strength, scaled=scaled)
        found = minimise(plan.problem, penalty, optimizer, validate.whole("max_steps", max_steps))
    basis = plan.expansion.basis
    variables: Variables = {"beta": Variable(("center", "coordinate"), found.weights[None, None])}
    if basis.trend is not None:
        variables |= trend_variable(
            found.theta[None, None, basis.rank :], basis.trend, series.dim, plan.expansion.centers[:1]
        )
    if not found.converged:
        warn(
            f"fit_map stopped after {len(found.trace) - 1:,} steps without converging. Raise max_steps, change the "
            "learning rate, or leave optimizer out.",
            ConvergenceWarning,
        )
    drift = Field(basis, found.theta[None, None, None], None, model.known_drift)
    run = MapRun(penalty, noise_penalty, found.trace, found.converged, versions=versions())
    centers, method, functions = plan.expansion.centers, plan.expansion.method, function_values(model, series)
    knobs = None if plan.knobs is None else plan.knobs(found)[None, None]
    noise = plan.noise(found)
    return MapFit(
        Estimate(
            series,
            model,
            drift,
            noise,
            centers,
            variables,
            {},
            method,
            run,
            functions,
            selection,
            hidden,
            knobs,
            extras,
        )
    )
