"""SFI's drift error on the records, at each of its settings. It needs the `peers` extra."""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np

from experiments.peers import sfi_basis

CALLS = {
    "linear": lambda inference, basis: inference.infer_force_linear(basis),
    "likelihood": lambda inference, basis: inference.infer_force(basis, max_outer=20),
    "substeps": lambda inference, basis: inference.infer_force(basis, eiv=False, n_substeps=2, max_outer=20),
}
RADIAL = {1: 10, 2: 4, 3: 3}  # centres along each coordinate
SCREENED, FINALISTS = 3, 2  # every setting runs on this many paths, and this many of the best on the rest


@cache
def _basis(kind, dim, inertia):
    from SFI.bases import monomials_up_to
    from SFI.statefunc import make_basis

    def fourier(x, *, v):
        waves = jnp.concatenate([jnp.ones(1), jnp.sin(x), jnp.cos(x), jnp.sin(2 * x), jnp.cos(2 * x)])
        return jnp.concatenate([waves, waves * v])[None]

    if kind == "Fourier":
        return make_basis(fourier, dim=1, rank=1, n_features=10, needs_v=True)
    if kind == "radial":
        return sfi_basis("radial", RADIAL[dim], dim)
    return monomials_up_to(order=3, dim=dim, rank="vector", include_v=inertia)


def _errors(record, path, kind, call):
    """Without and with the selection of terms. Polynomials stay about 0, where the true ones are sparse."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection, UnderdampedLangevinInference

    (readings, states), middle, half = path, 0.0, 1.0
    if kind == "radial":
        middle, half = (readings.max(axis=0) + readings.min(axis=0)) / 2, np.ptp(readings, axis=0) / 2
    method = UnderdampedLangevinInference if record.inertia else OverdampedLangevinInference
    inference = method(TrajectoryCollection.from_arrays(X=(readings - middle) / half, dt=record.dt))
    inference.compute_diffusion_constant()

    def error():
        velocities = {"v": states[:, record.dim :]} if record.inertia else {}
        drift = np.asarray(inference.force_inferred((states[:, : record.dim] - middle) / half, **velocities)) * half
        return float(np.nan_to_num(np.mean((drift - record.true_drift(states)) ** 2), nan=np.inf))

    CALLS[call](inference, _basis(kind, record.dim, record.inertia))
    whole = error()
    try:
        inference.compute_force_error()
    except RuntimeError:  # its optimiser diverged
        return whole, np.inf
    inference.sparsify_force(criterion="PASTIS", **({"method": "greedy"} if record.dim > 1 else {}))
    return whole, error()


def sfi_scores(record, paths):
    """The errors on every path, by setting, for the best few."""
    kinds = ["Fourier"] if record.period else ["cubic"] if record.cubic else ["cubic", "radial"]
    found = {setting: [] for setting in itertools.product(kinds, CALLS)}
    for number, path in enumerate(paths):
        if number == SCREENED:
            found = dict(sorted(found.items(), key=lambda own: np.median(own[1], axis=0).min())[:FINALISTS])
        for setting, errors in found.items():
            errors.append(_errors(record, path, *setting))
    return {
        ", ".join(setting) + suffix: list(own)
        for setting, errors in found.items()
        for suffix, own in zip(("", ", PASTIS"), zip(*errors, strict=True), strict=True)
    }
