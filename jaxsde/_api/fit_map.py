"""`fit_map`, which takes data to a penalised point estimate."""

from typing import Any

import jax

from jaxsde._api.arguments import series_and_model
from jaxsde._api.map_fit import MapFit
from jaxsde._data.series import Series
from jaxsde._functions.field import Field
from jaxsde._functions.fingerprint import function_values
from jaxsde._inference.penalised import Solution, minimise
from jaxsde._model.model import Model
from jaxsde._planning.map_plan import MapSetup, map_plan
from jaxsde._results.estimate import Estimate, MapRun, Variable, Variables
from jaxsde._results.variables import trend_variable
from jaxsde._running.chains import one_blas_thread
from jaxsde._support import validate
from jaxsde._support.compilation_cache import use_compilation_cache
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
    """Estimate the drift and the noise by minimising the Euler-Maruyama negative log-likelihood plus a penalty.

    The model's priors play no part: the penalty takes their place, and a trend is unpenalised.

    Args:
        x: The data, with time running down: an array (n,) or (n, d), a pandas, Polars, Arrow or xarray object, a result
            of `jaxsde.read`, or a list of such paths. NaN is a gap.
        dt: The time step. With neither `dt` nor `times`, the object's index or column of times is read as a file's
            would be. A result of `jaxsde.read` carries its own times, and takes neither.
        times: The time of each row, (n,), or a list of them for many paths, in place of `dt` for uneven sampling. Dates
            count in seconds.
        model: A `jaxsde.Model` whose lengthscale is given, and not "learn". None takes a Gaussian kernel scaled to the
            data, a linear trend and constant noise.
        penalty: The penalty J on the kernel part of the drift, from `jaxsde.penalties`. None is `Ridge(1.0)`.
        noise_penalty: A `penalties.Ridge` on the kernel part of a learned noise. None is `Ridge(1.0)`.
        optimizer: Any optax optimizer; None is L-BFGS. It sees parameters measured in standard errors, so 0.01 to 0.1
            is a fair learning rate. A lasso's weights take an exact step of their own.
        max_steps: The most steps that the optimizer may take.
        stride: Use only every stride-th point.
        periods: The periods of coordinates that are angles: one for all, one for each column (None where it is not
            periodic), or a mapping from column name to period.
        effects: How the record differs from a directly observed diffusion: a list of names such as "measurement_noise",
            of instances from `jaxsde.effects`, and "auto" for whatever the data call for. The likelihood is then a
            filter's. None takes the model's own, and there are none unless it asks for them.

    Returns:
        A `MapFit`. Print it for a summary, or call its methods, such as `drift` and `diffusion`.

    Raises:
        InputError: If the data or a setting cannot be used. The message names the way out.
        NumericalError: If the optimizer diverges.

    Warns:
        ConvergenceWarning: If the optimizer stops before it has converged.
        DataWarning: If the data look misread.

    Example:
        With `x` a path of shape (1601,), sampled at a step of 0.05:

        >>> map_fit = jaxsde.fit_map(x, dt=0.05)
        >>> map_fit.converged
        True
        >>> map_fit.drift([-0.5, 0.0, 0.5]).shape
        (3, 1)
    """
    scale_to_data = model is None
    series, model = series_and_model(x, dt, times, stride, periods, Model() if scale_to_data else model, effects)
    penalty = penalty or Ridge()
    noise_penalty = noise_penalty or Ridge()
    if not isinstance(noise_penalty, Ridge):
        raise InputError(f"noise_penalty must be a penalties.Ridge, not {noise_penalty!r}.")
    use_compilation_cache()
    with one_blas_thread(), jax.enable_x64(True):
        setup = map_plan(series, model, noise_penalty.strength, scaled=scale_to_data)
        solution = minimise(setup.plan.problem, penalty, optimizer, validate.whole("max_steps", max_steps))
    if not solution.converged:
        warn(
            f"fit_map stopped after {len(solution.trace) - 1:,} steps without converging. Raise max_steps, change the "
            "learning rate, or leave optimizer out.",
            ConvergenceWarning,
        )
    run = MapRun(penalty, noise_penalty, solution.trace, solution.converged, versions=versions())
    return MapFit(_as_estimate(series, setup, solution, run))


def _as_estimate(series: Series, setup: MapSetup, solution: Solution, run: MapRun) -> Estimate:
    """Return the minimiser in the form of a posterior, as one chain of one draw: hence each `[None, None]`."""
    plan, model, selection, filter_setup = setup
    basis = plan.expansion.basis
    centers = plan.expansion.centers
    variables: Variables = {"beta": Variable(("center", "coordinate"), solution.weights[None, None])}
    if basis.trend is not None:
        trend_coefficients = solution.theta[None, None, basis.rank :]
        variables |= trend_variable(trend_coefficients, basis.trend, series.dim, centers[:1])
    drift = Field(basis, solution.theta[None, None, None], None, model.known_drift)
    user_function_values = function_values(model, series)
    effect_parameters = None if plan.effect_parameters is None else plan.effect_parameters(solution)
    return Estimate(
        series=series,
        model=model,
        drift=drift,
        noise=plan.noise(solution),
        centers=centers,
        variables=variables,
        statistics={},
        method=plan.expansion.method,
        run=run,
        function_values=user_function_values,
        selection=selection,
        filter_setup=filter_setup,
        effect_parameters=effect_parameters,
    )
