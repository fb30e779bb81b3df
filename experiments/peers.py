"""Estimate the drift with other libraries, each at several settings. They need the `peers` extra.

`sfi`, `pydaddy` and `kramersmoyal` take a path of shape (n + 1, d) and its step. Each gives pairs of a setting's name
and the estimated drift at the path's first n states, of shape (n, d). SFI is StochasticForceInference.
"""

import contextlib
import copy
import io
import itertools
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import RegularGridInterpolator

# The settings that are tried, by the dimension of the state.
POLYNOMIAL_ORDERS = {1: (1, 3, 5), 2: (1, 2, 3), 3: (1, 2, 3)}
RADIAL_CENTRES = {1: (4, 6, 10), 2: (3, 4), 3: (3,)}  # along each coordinate
KRAMERSMOYAL_BINS = {1: 400, 2: 60, 3: 24}
# And those that are tried in any dimension.
PYDADDY_THRESHOLDS = (0.0, 0.3)
KRAMERSMOYAL_BANDWIDTHS = (0.25, 0.5, 1.0, 1.5)  # in sds of the path


def middle_and_half_range(path):
    """Return the shift and the scale, both of shape (d,), that take each coordinate of a path to [-1, 1]."""
    return (path.max(axis=0) + path.min(axis=0)) / 2, np.ptp(path, axis=0) / 2


@cache
def sfi_basis(kind, size, dim):
    """Return an SFI basis for a drift in `dim` dimensions.

    Args:
        kind: "polynomial"; or "radial", for a constant and Gaussians on an even grid over [-1, 1] in each coordinate.
        size: The polynomial's order, or the number of Gaussians along each coordinate.
        dim: The dimension of the state.
    """
    from SFI.bases import monomials_up_to
    from SFI.statefunc import make_basis

    if kind == "polynomial":
        return monomials_up_to(order=size, dim=dim, rank="vector")
    centres = np.array(list(itertools.product(np.linspace(-1, 1, size), repeat=dim)), dtype=np.float32)

    def radial(x):
        gaussians = jnp.exp(-0.5 * jnp.sum((x - centres) ** 2, axis=1) * ((size - 1) / 2) ** 2)
        return jnp.kron(jnp.eye(dim), jnp.append(gaussians, 1.0)[None])

    return make_basis(radial, dim=dim, rank=1, n_features=dim * (len(centres) + 1))


def sfi(path, dt):
    """Return SFI's estimates of the drift, with polynomial and radial bases."""
    # SFI compiles anew for every path and basis, once to size its blocks and once to run. Eager calls are quicker.
    with jax.disable_jit(), mock.patch("SFI.integrate.api._xla_bytes", lambda *arguments: None):
        return list(_sfi_estimates(path, dt))


def _sfi_estimates(path, dt):
    """Yield SFI's estimate for each basis, from the path scaled to [-1, 1]."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection

    dim = path.shape[1]
    settings = [("polynomial", order) for order in POLYNOMIAL_ORDERS[dim]]
    settings += [("radial", size) for size in RADIAL_CENTRES[dim]]
    middle, half_range = middle_and_half_range(path)
    scaled_path = (path - middle) / half_range
    prepared = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=scaled_path, dt=dt))
    prepared.compute_diffusion_constant()
    for kind, size in settings:
        inference = copy.copy(prepared)  # each object takes one fit of the drift
        inference.infer_force_linear(sfi_basis(kind, size, dim), preset="clean")
        scaled_drift = np.asarray(inference.force_inferred(jnp.asarray(scaled_path[:-1])))
        yield f"SFI {kind} {size}", scaled_drift * half_range


def pydaddy(path, dt):
    """Yield PyDaddy's estimate for each order and threshold; none above two dimensions, which it does not take."""
    import pydaddy

    dim = path.shape[1]
    if dim > 2:
        return
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        analysis = pydaddy.Characterize(list(path.T.copy()), t=dt, bins=20, show_summary=False)
    components = ["F"] if dim == 1 else ["F1", "F2"]
    for order, threshold in itertools.product(POLYNOMIAL_ORDERS[dim], PYDADDY_THRESHOLDS):
        polynomials = [analysis.fit(component, order=order, threshold=threshold) for component in components]
        columns = [np.broadcast_to(polynomial(*path[:-1].T), len(path) - 1) for polynomial in polynomials]
        yield f"PyDaddy order {order}, threshold {threshold}", np.column_stack(columns)


def kramersmoyal(path, dt):
    """Yield kramersmoyal's estimate for each bandwidth, interpolated from its grid."""
    from kramersmoyal import km

    dim = path.shape[1]
    sd = path.std(axis=0)
    powers = np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)])
    bins = np.full(dim, KRAMERSMOYAL_BINS[dim])
    for bandwidth in KRAMERSMOYAL_BANDWIDTHS:
        moments, edges, *_ = km(path / sd, bins=bins, powers=powers, bw=bandwidth)
        first_moments = np.moveaxis(moments[1:], 0, -1)
        mean_step = RegularGridInterpolator(edges, first_moments, bounds_error=False, fill_value=None)
        yield f"kramersmoyal bandwidth {bandwidth} sd", mean_step(path[:-1] / sd) * sd / dt
