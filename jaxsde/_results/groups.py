"""A posterior as ArviZ's groups: plain arrays for the saved file, and ArviZ's own container for the user."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde._data.series import increments
from jaxsde._design.field import ShapedNoise, blocks
from jaxsde._results.estimate import Estimate, Variables
from jaxsde._results.residuals import pointwise_log_likelihood
from jaxsde._results.variables import term_labels
from jaxsde._running import memory
from jaxsde._version import __version__


class Group(NamedTuple):
    variables: Variables  # here with all their dimensions
    coordinates: dict[str, np.ndarray]


def _group(estimate: Estimate, variables: Variables, points: np.ndarray, *, drawn: bool = True) -> Group:
    names, monomials = np.array(estimate.series.names), estimate.monomials
    labels = {"coordinate": names, "other_coordinate": names}
    if points.shape[1] == 1:
        labels["point"] = points[:, 0]
    if monomials is not None:
        labels["term"] = np.array(term_labels(monomials, estimate.series.names, monomials.frame.center))
    variables = {name: (("chain", "draw") * drawn + dims, values) for name, (dims, values) in variables.items()}
    sizes = {dim: size for dims, values in variables.values() for dim, size in zip(dims, values.shape, strict=True)}
    return Group(variables, {dim: labels.get(dim, np.arange(size)) for dim, size in sizes.items()})


def draw_groups(estimate: Estimate, points: np.ndarray) -> dict[str, Group]:
    memory.require(24.0 * estimate.drift.num_draws * points.size, "The drift's draws", "Ask for fewer points.")
    if isinstance(estimate.noise, ShapedNoise):
        noise_cov = estimate.noise.noise_cov
    else:
        states = estimate.states(64)
        parts = blocks(states, estimate.drift.num_draws * points.shape[1] ** 2)
        noise_cov = sum(estimate.noise.draws(part).sum(axis=2) for part in parts) / len(states)  # type: ignore[assignment]
    posterior: Variables = {
        "drift": (("point", "coordinate"), estimate.drift.draws(points)),
        "noise_cov": (("coordinate", "other_coordinate"), noise_cov),
    }
    constants: Variables = {"grid": (("point", "coordinate"), points)}
    if estimate.centers is not None:
        constants["centers"] = ("center", "coordinate"), estimate.centers
    return {
        "posterior": _group(estimate, posterior | estimate.variables, points),
        "sample_stats": _group(estimate, estimate.statistics, points),
        "constant_data": _group(estimate, constants, points, drawn=False),
    }


def to_arviz(estimate: Estimate, points: np.ndarray, log_likelihood: bool) -> Any:
    import arviz
    import xarray

    rows, groups = increments(estimate.series), draw_groups(estimate, points)
    observed: Variables = {"increment": (("step", "coordinate"), rows.velocity * rows.dt[:, None])}
    groups["observed_data"] = _group(estimate, observed, points, drawn=False)
    given: Variables = {"state": (("step", "coordinate"), rows.start), "dt": (("step",), rows.dt)}
    groups["constant_data"] = _group(estimate, groups["constant_data"].variables | given, points, drawn=False)
    if log_likelihood:
        pointwise: Variables = {"increment": (("step",), pointwise_log_likelihood(estimate))}
        groups["log_likelihood"] = _group(estimate, pointwise, points)
    about = {"inference_library": "jaxsde", "inference_library_version": __version__, "method": estimate.method}
    datasets: dict[str, Any] = {
        name: xarray.Dataset(group.variables, group.coordinates, about) for name, group in groups.items()
    }
    # By version, not by trial: 0.23 accepts some of the new forms and returns nonsense.
    if int(arviz.__version__.split(".")[0]) >= 1:
        return xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)
