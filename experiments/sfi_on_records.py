"""Measure the drift error of StochasticForceInference (SFI) on imperfect records. It needs the `peers` extra.

A *record* (see `records`) is an SDE with the way in which an instrument reads it. A *setting* is a kind of basis with
one of SFI's estimators. Each is scored with all its terms, and with those that SFI's criterion PASTIS selects.
"""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np

from experiments.peers import middle_and_half_range, sfi_basis

ESTIMATORS = {
    "linear": lambda inference, basis: inference.infer_force_linear(basis),
    "likelihood": lambda inference, basis: inference.infer_force(basis, max_outer=20),
    "substeps": lambda inference, basis: inference.infer_force(basis, eiv=False, n_substeps=2, max_outer=20),
}
RADIAL_CENTRES = {1: 10, 2: 4, 3: 3}  # along each coordinate, by the dimension
# Every setting runs on the first few paths, and only the best few settings on the remaining paths.
SCREENING_PATHS = 3
FINALISTS = 2


@cache
def _basis(kind, dim, inertia):
    """Return SFI's "Fourier", "radial" or "cubic" basis. The first is for one angle and its velocity."""
    from SFI.bases import monomials_up_to
    from SFI.statefunc import make_basis

    def fourier(x, *, v):
        waves = jnp.concatenate([jnp.ones(1), jnp.sin(x), jnp.cos(x), jnp.sin(2 * x), jnp.cos(2 * x)])
        return jnp.concatenate([waves, waves * v])[None]

    if kind == "Fourier":
        return make_basis(fourier, dim=1, rank=1, n_features=10, needs_v=True)
    if kind == "radial":
        return sfi_basis("radial", RADIAL_CENTRES[dim], dim)
    return monomials_up_to(order=3, dim=dim, rank="vector", include_v=inertia)


def _basis_kinds(record):
    """Return the kinds of basis that are tried on a record."""
    if record.period:
        return ["Fourier"]
    if record.cubic:
        return ["cubic"]
    return ["cubic", "radial"]


def _errors(record, path, kind, estimator):
    """Return the drift's mean squared error on one path, without and with the selection of terms."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection, UnderdampedLangevinInference

    if kind == "radial":
        shift, scale = middle_and_half_range(path.readings)
    else:  # polynomials stay about 0, where the true ones are sparse
        shift = 0.0
        scale = 1.0
    method = UnderdampedLangevinInference if record.inertia else OverdampedLangevinInference
    inference = method(TrajectoryCollection.from_arrays(X=(path.readings - shift) / scale, dt=record.dt))
    inference.compute_diffusion_constant()

    def current_error():
        """Return the error of the drift that `inference` now holds; infinite if it is NaN."""
        positions = (path.states[:, : record.dim] - shift) / scale
        velocities = {"v": path.states[:, record.dim :]} if record.inertia else {}
        drift = np.asarray(inference.force_inferred(positions, **velocities)) * scale
        return float(np.nan_to_num(np.mean((drift - record.true_drift(path.states)) ** 2), nan=np.inf))

    ESTIMATORS[estimator](inference, _basis(kind, record.dim, record.inertia))
    error_with_all_terms = current_error()
    try:
        inference.compute_force_error()
    except RuntimeError:  # its optimiser diverged
        return error_with_all_terms, np.inf
    search = {"method": "greedy"} if record.dim > 1 else {}
    inference.sparsify_force(criterion="PASTIS", **search)
    return error_with_all_terms, current_error()


def _finalists(errors):
    """Return the entries of `errors` for the best settings, by their median with or without the selection of terms."""
    ranking = sorted(errors, key=lambda setting: np.median(errors[setting], axis=0).min())
    return {setting: errors[setting] for setting in ranking[:FINALISTS]}


def sfi_scores(record, paths):
    """Return the list of errors over the paths for each of the best few settings, by the setting's name."""
    errors = {setting: [] for setting in itertools.product(_basis_kinds(record), ESTIMATORS)}
    for number, path in enumerate(paths):
        if number == SCREENING_PATHS:
            errors = _finalists(errors)
        for kind, estimator in errors:
            errors[kind, estimator].append(_errors(record, path, kind, estimator))

    scores = {}
    for (kind, estimator), pairs in errors.items():
        with_all_terms, with_selection = zip(*pairs, strict=True)
        scores[f"{kind}, {estimator}"] = list(with_all_terms)
        scores[f"{kind}, {estimator}, PASTIS"] = list(with_selection)
    return scores
