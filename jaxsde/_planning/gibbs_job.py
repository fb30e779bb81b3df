"""An explicit model and its data, as a job for the Gibbs sampler."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxsde._functions.expansion import Expansion, KernelBasis, build_expansion
from jaxsde._functions.frame import Monomials, thinned
from jaxsde._inference.gibbs import Design, Draw, Gibbs, State
from jaxsde._inference.moments import find_moments
from jaxsde._inference.protocol import Job
from jaxsde._inference.systems import Coupled, Kronecker, Split, System
from jaxsde._likelihood.collapse import by_output, collapse
from jaxsde._model.model import Model
from jaxsde._planning.part import Part
from jaxsde._planning.regression import Regression
from jaxsde._support import validate
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError, NumericalError
from jaxsde.noise import wishart_terms
from jaxsde.priors import Adaptive, Horseshoe, StudentT
from jaxsde.trends import Basis

# The prior sd of a trend's coefficient, in units of the drift.
_BASIS_WIDTH = 100.0  # a user's term is always in, and should be as good as free
_MONOMIAL_WIDTH = 3.0  # a monomial must earn its place, which a very wide prior would never let it do


@dataclass(frozen=True, eq=False)
class GibbsDecoder:
    """From the Gibbs sampler's draws to coefficients on the basis."""

    basis: KernelBasis
    centers: np.ndarray
    lengthscales: np.ndarray | None
    log_constant: float

    def decode(self, draw: Draw) -> tuple[Array, Array | None]:
        xp, values = namespace(draw), draw.coefficients
        if draw.trend is not None:
            values = xp.concatenate([values, draw.trend.reshape(*values.shape[:-1], -1)], axis=-1)
        if draw.lengthscale_index is None:
            return values, None
        rank, place = self.basis.rank, np.arange(values.shape[-1], dtype=np.int32)
        block = xp.where(place < rank, draw.lengthscale_index[..., None, None], len(self.basis.blocks) - 1)
        return values, xp.broadcast_to(place + block * rank, values.shape)


def _system(triangle: np.ndarray, loading: np.ndarray, dim: int, coupled: bool) -> System:
    rank = loading.shape[-1]
    if loading.ndim == 2:
        root, value, rest = triangle[:-dim, :-dim], triangle[:-dim, -dim:].T, triangle[-dim:, -dim:]
        # Along the loading's own axes, the matrix that a sweep factorises is nearest to diagonal.
        axes = np.linalg.eigh(root[:, :rank] @ (loading.T @ loading) @ root[:, :rank].T)[1][:, ::-1]
        root, value = axes.T @ root, value @ axes
        trend = np.kron(np.eye(dim if coupled else 1), root[:, rank:].T)
        parts = root[:, :rank] @ loading.T, trend, value, rest.T @ rest
        return Kronecker(*parts) if coupled else Split(*parts, parts[0].T.copy())
    features, response = by_output(triangle, dim, vector=True)
    orthonormal, root = np.linalg.qr(features.reshape(-1, features.shape[-1]))
    features, value = orthonormal.reshape(features.shape), response.ravel() @ orthonormal
    residuals = response - features @ value
    gram = np.einsum("kna,lnb->klab", features, features, optimize=True)
    moment = np.einsum("kna,ln->kla", features, residuals)
    return Coupled(
        np.tensordot(root[:, :rank], loading, (1, 2)), root[:, rank:].T, value, residuals @ residuals.T, gram, moment
    )


def _trend_prior(model: Model, basis: KernelBasis, data: Regression) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each coefficient of the trend, and its prior log odds of being in."""
    if basis.trend is None:
        return np.zeros(0), np.zeros(0)
    unit, terms = data.unit, basis.trend(thinned(data.states, 20_000))
    power = np.mean(terms**2, axis=0)
    if not power.reshape(-1, power.shape[-1]).any(axis=0).all():
        raise InputError("A term of the trend is 0 on all the data, so its coefficient cannot be learned. Remove it.")
    natural = (
        1 / np.sum(power / unit[:, None] ** 2, axis=0) if terms.ndim == 3 else np.outer(unit**2, 1 / power).ravel()
    )
    if isinstance(model.trend, Basis):
        variance = _BASIS_WIDTH**2 * natural if model.trend.scale is None else np.full(len(natural), model.trend.scale)
        return variance, np.full(len(natural), np.inf)
    assert isinstance(basis.trend, Monomials)
    log_odds = np.full(len(power), -np.log(max(1, (len(power) - 1) / (len(unit) + 1) - 1)))
    log_odds[0] = np.inf
    return _MONOMIAL_WIDTH**2 * natural, np.tile(log_odds, len(unit))


def _padded(expansion: Expansion) -> np.ndarray:
    """Loadings with up to 6% more rows, all 0, so that series of similar length share compiled code."""
    count = len(expansion.centers)
    extra = -count % max(1, 2 ** (count.bit_length() - 5))
    return np.pad(expansion.loadings, [(0, 0), (0, extra)] + [(0, 0)] * (expansion.loadings.ndim - 2))


def gibbs_job(data: Regression, model: Model, *, pad: bool) -> tuple[Part, str]:
    """The drift's part, and a sentence on the method."""
    dim, prior, noise = len(data.unit), model.prior, data.noise
    assert not isinstance(prior, Adaptive)
    noise_df, noise_scale = wishart_terms(noise, dim)
    scale = validate.scale_matrix("The prior's scale", 1.0 if isinstance(prior, Horseshoe) else prior.scale, dim)
    matrix_scales = dim > 1 and (
        isinstance(prior, StudentT) and not prior.scalar or not np.array_equal(scale, scale[0, 0] * np.eye(dim))
    )

    coupled = matrix_scales or dim > 1 and model.trend is not None
    expansion = build_expansion(model, data.frame, data.states, dim, vector=data.vector, coupled=coupled)
    collapsed = collapse(data.steps(expansion.basis), expansion.basis, dim)
    if not (np.abs(collapsed.triangles) < 1e150).all():
        raise NumericalError("The data overflow float64. Rescale them, or the time step, toward 1.")
    loadings, root = _padded(expansion) if pad else expansion.loadings, np.linalg.cholesky(scale)
    systems = [_system(*pair, dim, coupled) for pair in zip(collapsed.triangles, loadings, strict=True)]
    count = loadings.shape[1]
    design = Design(
        jax.tree.map(lambda *parts: np.stack(parts), *systems),
        np.moveaxis(loadings, -1, 1).copy(),
        (np.arange(count) < len(expansion.centers)).astype(float),
        root,
        np.array(float(data.rows)),
        np.array(noise_df),
        noise_scale,
        *_trend_prior(model, expansion.basis, data),
        find_moments(systems[0].loading) if len(systems) == 1 and loadings.ndim == 3 else None,
    )

    residual = np.asarray(systems[0].residual)
    noise_cov = (noise_scale + residual) / (noise_df + data.rows)
    start = State(
        weights=np.zeros((count, dim)),
        noise_cov=noise_cov,
        local=np.tile(root, (count, 1, 1)) if matrix_scales else np.full(count, scale[0, 0]),
        tau2=np.array(_balanced_tau2(systems[len(systems) // 2], noise_cov) if isinstance(prior, Horseshoe) else 1.0),
        trend=np.zeros(len(design.trend_variance)),
        included=np.ones(len(design.trend_variance)),
        lengthscale_index=np.array(len(systems) // 2, np.int32),
        scatter=residual,
    )
    sampler = Gibbs(prior, isinstance(expansion.basis.trend, Monomials))
    decoder = GibbsDecoder(expansion.basis, expansion.centers, expansion.lengthscales, collapsed.log_constant)
    return Part(Job(sampler, design, start), decoder), expansion.method


def _balanced_tau2(system: System, noise_cov: np.ndarray) -> float:
    """The τ² at which the prior's variance matches the data's: a start of the right size in any units."""
    return float((np.sum(system.value**2) + np.trace(noise_cov)) / np.sum(system.loading**2))
