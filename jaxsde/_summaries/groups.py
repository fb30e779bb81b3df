"""Arrange a posterior in ArviZ's groups: as plain arrays for the saved file, and in ArviZ's container for the user."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde._functions.field import blocks
from jaxsde._functions.noise_field import ShapedNoise
from jaxsde._model.effects.composition import components_of
from jaxsde._results.estimate import Estimate, SamplerRun, Variable, Variables
from jaxsde._results.pointwise import observed_steps, pointwise_log_likelihood, replicated_increments
from jaxsde._results.variables import state_axis_name
from jaxsde._summaries.notation import monomial_labels
from jaxsde._support import free_memory
from jaxsde._support.arviz_import import import_arviz
from jaxsde._version import __version__

# A noise that depends on the state is reported as its mean over this many states of the record.
_NUM_NOISE_STATES = 64


class Group(NamedTuple):
    """One of ArviZ's groups, such as the posterior, as plain arrays.

    Attributes:
        variables: The arrays by name. Here their `dims` name every axis, including any chain and draw.
        coordinates: The labels along each axis, by the name of the axis.
    """

    variables: Variables
    coordinates: dict[str, np.ndarray]


def _axis_labels(estimate: Estimate, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the labels of the axes that have better ones than 0, 1, 2, ..., by the name of the axis."""
    names = np.array(estimate.series.names)
    labels = {"coordinate": names, "other_coordinate": names, "argument": np.array(estimate.domain.names)}
    if points.shape[1] == 1:
        labels["point"] = points[:, 0]
    if estimate.monomials is not None:
        labels["term"] = np.array(monomial_labels(estimate.monomials, estimate.domain.names))
    return labels


def _group(variables: Variables, labels: dict[str, np.ndarray], *, has_draws: bool = True) -> Group:
    """Return the variables as a group. With `has_draws`, their first two axes are named chain and draw."""
    leading_dims = ("chain", "draw") if has_draws else ()
    variables = {name: Variable(leading_dims + dims, values) for name, (dims, values) in variables.items()}
    coordinates = {}
    for dims, values in variables.values():
        for dim, size in zip(dims, values.shape, strict=True):
            coordinates[dim] = labels.get(dim, np.arange(size))
    return Group(variables, coordinates)


def _noise_cov_draws(estimate: Estimate) -> np.ndarray:
    """Return one covariance for each draw, (chain, draw, d, d).

    For a parametric noise that is its parameter. For a learned one it is the mean of σσᵀ over the record.
    """
    if isinstance(estimate.noise, ShapedNoise):
        return estimate.noise.noise_cov
    states = estimate.states(_NUM_NOISE_STATES)
    state_blocks = blocks(states, estimate.drift.num_draws * states.shape[1] ** 2)
    total = sum(estimate.noise.draws(block).sum(axis=2) for block in state_blocks)
    return np.asarray(total) / len(states)


def _effect_variables(estimate: Estimate) -> Variables:
    """Return the draws of the effects' parameters, under names such as "jumps_rate", without any that were fixed."""
    variables = {}
    for component in components_of(estimate.effects):
        for name, draws in estimate.effect_draws[component.name].items():
            is_single_draw = draws.size == draws[0, 0].size  # which cannot show whether the parameter varies
            if is_single_draw or (draws != draws[0, 0]).any():
                dims = component.axis_names(name)[: draws.ndim - 2]
                variables[f"{component.name}_{name}"] = Variable(dims, draws)
    return variables


def draw_groups(estimate: Estimate, points: np.ndarray) -> dict[str, Group]:
    """Return the groups "posterior", "sample_stats" and "constant_data", with the drift evaluated at `points`."""
    free_memory.require(24.0 * estimate.drift.num_draws * points.size, "The drift's draws", "Ask for fewer points.")
    noise_cov = _noise_cov_draws(estimate)
    posterior: Variables = {
        "drift": Variable(("point", "coordinate"), estimate.drift.draws(points)),
        "noise_cov": Variable(("coordinate", "other_coordinate"), noise_cov),
        **_effect_variables(estimate),
        **estimate.variables,
    }
    state_axis = state_axis_name(points, estimate.series.dim)
    constants: Variables = {"grid": Variable(("point", state_axis), points)}
    if estimate.centers is not None:
        constants["centers"] = Variable(("center", state_axis), estimate.centers)
    labels = _axis_labels(estimate, points)
    return {
        "posterior": _group(posterior, labels),
        "sample_stats": _group(estimate.statistics, labels),
        "constant_data": _group(constants, labels, has_draws=False),
    }


def to_arviz(estimate: Estimate, points: np.ndarray, log_likelihood: bool, posterior_predictive: bool) -> Any:
    """Return the posterior as an `InferenceData`, or from ArviZ 1 on as an `xarray.DataTree`.

    Args:
        estimate: What the fit holds.
        points: (k, s), the states at which to evaluate the drift.
        log_likelihood: Whether to add the log density of each increment under each draw.
        posterior_predictive: Whether to add a replicate of each increment under each draw.
    """
    import xarray

    arviz = import_arviz()
    steps = observed_steps(estimate)
    groups = draw_groups(estimate, points)
    labels = _axis_labels(estimate, points)

    observed = {"increment": Variable(("step", "coordinate"), steps.change)}
    groups["observed_data"] = _group(observed, labels, has_draws=False)
    step_constants = {"state": Variable(("step", "coordinate"), steps.start), "dt": Variable(("step",), steps.dt)}
    groups["constant_data"] = _group(groups["constant_data"].variables | step_constants, labels, has_draws=False)
    if log_likelihood:
        log_densities = Variable(("step",), pointwise_log_likelihood(estimate))
        groups["log_likelihood"] = _group({"increment": log_densities}, labels)
    if posterior_predictive:
        assert isinstance(estimate.run, SamplerRun)
        replicates = Variable(("step", "coordinate"), replicated_increments(estimate, estimate.run.seed))
        groups["posterior_predictive"] = _group({"increment": replicates}, labels)

    attributes = {"inference_library": "jaxsde", "inference_library_version": __version__, "method": estimate.method}
    datasets: dict[str, Any] = {}
    for group_name, group in groups.items():
        arrays = {name: tuple(variable) for name, variable in group.variables.items()}
        datasets[group_name] = xarray.Dataset(arrays, group.coordinates, attributes)
    # The container is chosen by version, not by trial: 0.23 accepts some of the new forms and returns nonsense.
    if int(arviz.__version__.split(".")[0]) >= 1:
        return xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)
