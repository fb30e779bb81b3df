"""Other libraries' drift estimates at a path's own points, each at several settings. They need the `peers` extra."""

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


@cache
def sfi_basis(kind, size, dim):
    from SFI.bases import monomials_up_to
    from SFI.statefunc import make_basis

    if kind == "polynomial":
        return monomials_up_to(order=size, dim=dim, rank="vector")
    # Gaussians on an even grid over the path's range, which is scaled to [-1, 1], plus the affine terms.
    centers = np.array(list(itertools.product(np.linspace(-1, 1, size), repeat=dim)), dtype=np.float32)

    def radial(x):
        bumps = jnp.exp(-0.5 * jnp.sum((x - centers) ** 2, axis=1) * ((size - 1) / 2) ** 2)
        return jnp.kron(jnp.eye(dim), jnp.append(bumps, 1.0)[None])

    return make_basis(radial, dim=dim, rank=1, n_features=dim * (len(centers) + 1))


def sfi(path, dt):
    """SFI compiles anew for every path and basis, once to size its blocks and once to run. Eager calls are quicker."""
    with jax.disable_jit(), mock.patch("SFI.integrate.api._xla_bytes", lambda *arguments: None):
        return list(_sfi(path, dt))


def _sfi(path, dt):
    from SFI import OverdampedLangevinInference, TrajectoryCollection

    dim, middle, half = path.shape[1], (path.max(axis=0) + path.min(axis=0)) / 2, np.ptp(path, axis=0) / 2
    settings = [("polynomial", order) for order in ((1, 3, 5) if dim == 1 else (1, 2, 3))]
    settings += [("radial", size) for size in {1: (4, 6, 10), 2: (3, 4), 3: (3,)}[dim]]
    scaled = (path - middle) / half
    prepared = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=scaled, dt=dt))
    prepared.compute_diffusion_constant()
    for kind, size in settings:
        inference = copy.copy(prepared)  # each object takes one fit of the drift
        inference.infer_force_linear(sfi_basis(kind, size, dim), preset="clean")
        yield f"SFI {kind} {size}", np.asarray(inference.force_inferred(jnp.asarray(scaled[:-1]))) * half


def pydaddy(path, dt):
    """PyDaddy takes one or two dimensions."""
    import pydaddy

    dim = path.shape[1]
    if dim > 2:
        return
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        analysis = pydaddy.Characterize(list(path.T.copy()), t=dt, bins=20, show_summary=False)
    for order, threshold in itertools.product((1, 3, 5) if dim == 1 else (1, 2, 3), (0.0, 0.3)):
        fits = [analysis.fit(name, order=order, threshold=threshold) for name in (["F"] if dim == 1 else ["F1", "F2"])]
        values = [np.broadcast_to(fit(*path[:-1].T), len(path) - 1) for fit in fits]
        yield f"PyDaddy order {order}, threshold {threshold}", np.column_stack(values)


def kramersmoyal(path, dt):
    from kramersmoyal import km

    dim, scale = path.shape[1], path.std(axis=0)
    powers = np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)])
    bins = np.full(dim, {1: 400, 2: 60, 3: 24}[dim])
    for bandwidth in (0.25, 0.5, 1.0, 1.5):
        moments, edges, *_ = km(path / scale, bins=bins, powers=powers, bw=bandwidth)
        drift = RegularGridInterpolator(edges, np.moveaxis(moments[1:], 0, -1), bounds_error=False, fill_value=None)
        yield f"kramersmoyal bandwidth {bandwidth} sd", drift(path[:-1] / scale) * scale / dt
