"""A posterior as ArviZ's groups: plain arrays for the saved file, and ArviZ's own container for the user."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde._functions.field import blocks
from jaxsde._functions.noise_field import ShapedNoise
from jaxsde._results.estimate import Estimate, SamplerRun, Variable, Variables
from jaxsde._results.pointwise import observed_steps, pointwise_log_likelihood, replicated_increments
from jaxsde._results.variables import state_axis_name
from jaxsde._summaries import notation
from jaxsde._support import free_memory
from jaxsde._version import __version__


class Group(NamedTuple):
    variables: Variables  # here with all their dimensions
    coordinates: dict[str, np.ndarray]


def _group(estimate: Estimate, variables: Variables, points: np.ndarray, *, drawn: bool = True) -> Group:
    names, monomials = np.array(estimate.series.names), estimate.monomials
    labels = {"coordinate": names, "other_coordinate": names, "argument": np.array(estimate.domain.names)}
    if points.shape[1] == 1:
        labels["point"] = points[:, 0]
    if monomials is not None:
        labels["term"] = np.array(notation.labels(monomials, estimate.domain.names))
    variables = {name: Variable(("chain", "draw") * drawn + dims, values) for name, (dims, values) in variables.items()}
    sizes = {dim: size for dims, values in variables.values() for dim, size in zip(dims, values.shape, strict=True)}
    return Group(variables, {dim: labels.get(dim, np.arange(size)) for dim, size in sizes.items()})


def draw_groups(estimate: Estimate, points: np.ndarray) -> dict[str, Group]:
    free_memory.require(24.0 * estimate.drift.num_draws * points.size, "The drift's draws", "Ask for fewer points.")
    if isinstance(estimate.noise, ShapedNoise):
        noise_cov = estimate.noise.noise_cov
    else:
        states = estimate.states(64)
        parts = blocks(states, estimate.drift.num_draws * points.shape[1] ** 2)
        noise_cov = sum(estimate.noise.draws(part).sum(axis=2) for part in parts) / len(states)  # type: ignore[assignment]
    posterior: Variables = {
        "drift": Variable(("point", "coordinate"), estimate.drift.draws(points)),
        "noise_cov": Variable(("coordinate", "other_coordinate"), noise_cov),
    }
    for effect, parameters in estimate.effect_draws.items():
        learned = {
            name: draws
            for name, draws in parameters.items()
            if draws.size == draws[0, 0].size or np.ptp(draws, axis=(0, 1)).any()
        }
        posterior |= {
            f"{effect}_{name}": Variable(("coordinate",) * (own.ndim - 2), own) for name, own in learned.items()
        }
    axis = state_axis_name(points, estimate.series.dim)
    constants: Variables = {"grid": Variable(("point", axis), points)}
    if estimate.centers is not None:
        constants["centers"] = Variable(("center", axis), estimate.centers)
    return {
        "posterior": _group(estimate, posterior | estimate.variables, points),
        "sample_stats": _group(estimate, estimate.statistics, points),
        "constant_data": _group(estimate, constants, points, drawn=False),
    }


def to_arviz(estimate: Estimate, points: np.ndarray, log_likelihood: bool, posterior_predictive: bool) -> Any:
    import arviz
    import xarray

    rows, groups = observed_steps(estimate), draw_groups(estimate, points)
    observed: Variables = {"increment": Variable(("step", "coordinate"), rows.change)}
    groups["observed_data"] = _group(estimate, observed, points, drawn=False)
    given: Variables = {"state": Variable(("step", "coordinate"), rows.start), "dt": Variable(("step",), rows.dt)}
    groups["constant_data"] = _group(estimate, groups["constant_data"].variables | given, points, drawn=False)
    if log_likelihood:
        pointwise: Variables = {"increment": Variable(("step",), pointwise_log_likelihood(estimate))}
        groups["log_likelihood"] = _group(estimate, pointwise, points)
    if posterior_predictive:
        assert isinstance(estimate.run, SamplerRun)
        replicates = Variable(("step", "coordinate"), replicated_increments(estimate, estimate.run.seed))
        groups["posterior_predictive"] = _group(estimate, {"increment": replicates}, points)
    about = {"inference_library": "jaxsde", "inference_library_version": __version__, "method": estimate.method}
    datasets: dict[str, Any] = {
        name: xarray.Dataset({key: tuple(own) for key, own in group.variables.items()}, group.coordinates, about)
        for name, group in groups.items()
    }
    # By version, not by trial: 0.23 accepts some of the new forms and returns nonsense.
    if int(arviz.__version__.split(".")[0]) >= 1:
        return xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)
