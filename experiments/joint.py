"""Compare the joint posterior under effects with two references: an exact one, and NUTS on the filter's likelihood.

A fit draws from the likelihood as it is linearised about a pilot. These records are short, so that this matters most.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

import jaxsde
from experiments.common import cache_compiled_code, table
from jaxsde._api.base_fit import estimate_of
from jaxsde._data.objects import as_series
from jaxsde._planning.statespace.selection import select
from jaxsde.effects import Jumps, MeasurementNoise, Memory

DT = 0.1
LINEAR_POINTS = 400
LINEAR_RECORDS = 3
SHORT_POINTS = 500
# Each is an effect and a σ. Beside the larger σ, the memory and the jumps are faint.
SHORT_RECORDS = [("measurement_noise", 0.8), ("memory", 0.3), ("jumps", 0.3), ("memory", 0.8), ("jumps", 0.8)]
SUBSTEPS = 10  # of a simulated step
KERNEL = jaxsde.kernels.Gaussian(1.0)
WEIGHT_VARIANCE = 16.0
POINTS = np.array([-1.0, 0.0, 1.0])  # at which the drift is compared
NUTS_DRAWS = 800
# A straight line and a constant noise, as the exact posterior has. The kernel's part is held at next to nothing.
LINEAR_MODEL = jaxsde.Model(
    prior=jaxsde.priors.Normal(1e-8),
    noise=jaxsde.noise.Parametric(df=0.01, scale=0.01),
    trend=jaxsde.trends.Polynomial(1, origin=0.0),
    centers=4,
)


def noisy_linear_record(seed):
    """Return readings of dx = -x dt + dW, with errors of sd 0.25."""
    random = np.random.default_rng(seed)
    states = [random.normal() / np.sqrt(2)]
    for noise in random.normal(size=LINEAR_POINTS - 1):
        states.append(np.exp(-DT) * states[-1] + np.sqrt(-np.expm1(-2 * DT) / 2) * noise)
    return np.array(states) + 0.25 * random.normal(size=LINEAR_POINTS)


def kalman_log_densities(readings, rate, variance, error_variance, constant):
    """Yield the log density of each reading but the first, given those before it, where b = constant - rate x."""
    decay = np.exp(-rate * DT)
    step_variance = variance * (1 - decay**2) / (2 * rate)
    mean, state_variance = np.full(rate.shape, readings[0]), error_variance
    for reading in readings[1:]:
        mean = decay * mean + constant * (1 - decay) / rate
        state_variance = decay**2 * state_variance + step_variance
        total = state_variance + error_variance
        yield -((reading - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        mean = mean + state_variance / total * (reading - mean)
        state_variance = state_variance * error_variance / total


def effective_parameters(log_densities):
    """Return p_loo from the log densities (draws, readings), by plain importance sampling."""
    log_count = np.log(len(log_densities))
    return float(np.sum(logsumexp(log_densities, axis=0) + logsumexp(-log_densities, axis=0) - 2 * log_count))


def measure_linear(seed):
    """Return the correlation of the errors' sd with σ², and p_loo, exactly, by a linear model and by default."""
    readings = noisy_linear_record(seed)
    axes = np.linspace([0.01, 0.2, 0.01, -0.9], [3.5, 2.3, 0.14, 0.9], 24).T
    grid = np.stack(np.meshgrid(*axes)).reshape(4, -1)  # the priors are flat in the drift and in both variances
    probabilities = softmax(sum(kalman_log_densities(readings, *grid)))
    draws = grid[:, np.random.default_rng(0).choice(grid.shape[1], 4_000, p=probabilities)]
    log_densities = np.column_stack(list(kalman_log_densities(readings, *draws)))
    exact = np.corrcoef(np.sqrt(draws[2]), draws[1])[0, 1], effective_parameters(log_densities)

    def of_fit(model):
        fit = jaxsde.fit(readings, DT, model=model, effects=["measurement_noise"], progress=False)
        variances = estimate_of(fit).noise.draws(readings[::10, None]).mean(axis=2)
        correlation = np.corrcoef(fit.effects["measurement_noise"].sd.ravel(), variances.ravel())[0, 1]
        pointwise = next(iter(fit.to_arviz(log_likelihood=True).log_likelihood.data_vars.values())).values
        return correlation, effective_parameters(pointwise.reshape(variances.size, -1))

    return exact, of_fit(LINEAR_MODEL), of_fit(None)


def short_record(name, sigma):
    """Return readings of dx = 2x(1 - x²) dt + sigma dW, under the effect of this name."""
    random = np.random.default_rng(0)
    state, force, h = 1.0, 0.0, DT / SUBSTEPS
    states = []
    for _ in range(SHORT_POINTS * SUBSTEPS):
        if name == "memory":
            force += -force * h / 0.4 + 1.5 * np.sqrt(2 * h / 0.4) * random.normal()
        if name == "jumps" and random.random() < 0.6 * h:
            state += random.normal(0.0, 1.1)
        state += (2 * state * (1 - state**2) + force) * h + sigma * np.sqrt(h) * random.normal()
        states.append(state)
    errors = 0.15 * random.normal(size=SHORT_POINTS) if name == "measurement_noise" else 0.0
    return np.array(states[::SUBSTEPS]) + errors


def effect_with_prior(name, working, scales):
    """Return the effect at some unconstrained values, their log prior with its Jacobian, and its parameters by name.

    The priors are written out here as the manual states them, apart from the components' own code.
    """
    if name == "measurement_noise":
        values = {"sd": jnp.exp(working[0])}
        return MeasurementNoise(**values), 2 * working[0], values
    if name == "memory":
        low, high = np.log([DT / 2, scales.duration])
        share = jax.nn.sigmoid(working[0])
        values = {"time": jnp.exp(low + (high - low) * share), "sd": jnp.exp(working[1])}
        return Memory(**values), jnp.log(share * (1 - share)) + 2 * working[1], values
    values = {"rate": jnp.exp(working[0]), "mean": working[1], "sd": jnp.exp(working[2])}
    unit = scales.step_sd[0]
    shortfall = jnp.minimum(jnp.log(jnp.hypot(values["mean"], values["sd"]) / unit / 2.5), 0)
    penalties = [
        (working[0] - np.log(0.011 / DT)) / 2.5,
        jnp.arcsinh(working[1] / unit) / 2,
        (working[2] - np.log(5 * unit)) / 1.5,
        np.sqrt(60) * shortfall,
    ]
    return Jumps(**values), -sum(penalty**2 for penalty in penalties) / 2, values


FIRST_WORKING_VALUES = {"measurement_noise": [-2.0], "memory": [-0.8, 0.4], "jumps": [-0.5, 0.0, 0.0]}


def nuts_draws(name, readings, model, fit):
    """Return draws of σ², the drift at `POINTS` and the effect's parameters, by NUTS on `jaxsde.log_likelihood`."""
    from numpyro.infer import MCMC, NUTS
    from scipy.optimize import minimize

    centers = estimate_of(fit).centers
    substeps = round(DT / estimate_of(fit).filter_setup.longest_substep)
    scales = select(as_series(readings, DT), model)[0].setting.scales
    df, scale = jaxsde.noise.wishart_terms(model.noise, 1)

    def potential(point):
        weights, log_variance, working = point[: len(centers)], point[len(centers)], point[len(centers) + 1 :]
        effect, log_prior, _ = effect_with_prior(name, working, scales)
        log_prior += (
            -weights @ weights / WEIGHT_VARIANCE / 2 - (df * log_variance + scale[0, 0] * jnp.exp(-log_variance)) / 2
        )
        options = {"kernel": KERNEL, "centers": centers, "effects": [effect], "substeps": substeps}
        return -log_prior - jaxsde.log_likelihood(weights, jnp.exp(log_variance), readings, DT, **options)

    # The mode and the curvature there only set where NUTS starts, and its metric.
    value_and_gradient = jax.jit(jax.value_and_grad(potential))
    start = np.concatenate([np.zeros(len(centers)), [-0.4], FIRST_WORKING_VALUES[name]])
    mode = minimize(value_and_gradient, start, jac=True, method="BFGS").x
    hessian = (
        np.array([value_and_gradient(mode + h)[1] - value_and_gradient(mode - h)[1] for h in 1e-4 * np.eye(len(mode))])
        / 2e-4
    )
    root = np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 2))
    kernel = NUTS(
        potential_fn=lambda whitened: potential(mode + root @ whitened), adapt_mass_matrix=False, max_tree_depth=5
    )
    mcmc = MCMC(kernel, num_warmup=100, num_samples=NUTS_DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=jnp.zeros(len(mode)))
    points = mode + np.asarray(mcmc.get_samples()) @ root.T
    drift = points[:, : len(centers)] @ np.asarray(KERNEL(centers, POINTS[:, None]))
    values = jax.vmap(lambda working: effect_with_prior(name, working, scales)[2])(points[:, len(centers) + 1 :])
    return (
        {"σ²": np.exp(points[:, len(centers)])}
        | {f"b({x:g})": b for x, b in zip(POINTS, drift.T, strict=True)}
        | values
    )


def short_fit(name, sigma):
    """Return a short record, an explicit model with the effect of this name, and its fit."""
    readings = short_record(name, sigma)
    model = jaxsde.Model(kernel=KERNEL, prior=jaxsde.priors.Normal(WEIGHT_VARIANCE), centers=8, effects=[name])
    return readings, model, jaxsde.fit(readings, DT, model=model, progress=False)


def fit_draws(name, fit):
    """Return a fit's draws of what `nuts_draws` has."""
    drift = fit.drift_draws(POINTS).reshape(-1, len(POINTS))
    of_drift = {f"b({x:g})": b for x, b in zip(POINTS, drift.T, strict=True)}
    return (
        {"σ²": estimate_of(fit).noise.draws(np.zeros((1, 1))).ravel()}
        | of_drift
        | {key: draws.ravel() for key, draws in fit.effects[name].items()}
    )


def measure_against_nuts(name, sigma):
    """Return, for each quantity, the fit's mean less NUTS's in NUTS's sds, and the ratio of their sds."""
    readings, model, fit = short_fit(name, sigma)
    with jax.enable_x64(True):
        reference = nuts_draws(name, readings, model, fit)
    return {
        key: (
            float((draws.mean() - np.mean(reference[key])) / np.std(reference[key])),
            float(draws.std() / np.std(reference[key])),
        )
        for key, draws in fit_draws(name, fit).items()
    }


def joint_tables(run):
    """Return the table of the linear records, and that of the comparison with NUTS."""
    cache_compiled_code()
    measurements = {("linear", seed): partial(measure_linear, seed) for seed in range(LINEAR_RECORDS)}
    measurements |= {("nuts", *record): partial(measure_against_nuts, *record) for record in SHORT_RECORDS}
    results = run.measure(measurements)
    linear_rows = []
    for seed in range(LINEAR_RECORDS):
        correlations, counts = zip(*results["linear", seed], strict=True)
        linear_rows.append([str(seed + 1), *(f"{r:.2f}" for r in correlations), *(f"{p:.1f}" for p in counts)])
    nuts_rows = [
        [f"`{name}`", f"{sigma:g}", key, f"{shift:+.2f}", f"{ratio:.2f}"]
        for name, sigma in SHORT_RECORDS
        for key, (shift, ratio) in results["nuts", name, sigma].items()
    ]
    linear_header = [
        "Record",
        "Correlation: exact",
        "linear model",
        "default",
        "p_loo: exact",
        "linear model",
        "default",
    ]
    nuts_header = ["Effect", "σ", "Quantity", "Mean less NUTS's, in its sds", "sd over NUTS's"]
    return f"{table(linear_header, linear_rows)}\n\n{table(nuts_header, nuts_rows)}"
