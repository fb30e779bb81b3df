"""This module turns an explicit model and its data into a job for the Gibbs sampler.

An *explicit* model has a normal, Student's t or horseshoe prior on its weights. Its drift is a kernel expansion with m
weights β_i, whose Gram matrix has rank r, plus a trend with q coefficients. A *loading* maps the weights to the
coefficients of the kernel's features. The noise is σ₀(x) ς, in d dimensions. `_inference/gibbs.py` states the priors,
and `_inference/systems.py` the form to which the data are reduced here.
"""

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
from jaxsde._planning.function_job import FunctionJob
from jaxsde._planning.regression import Regression
from jaxsde._support import validate
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError, NumericalError
from jaxsde.noise import wishart_terms
from jaxsde.priors import Adaptive, Horseshoe, StudentT
from jaxsde.trends import Basis

# The prior sd of a trend's coefficient, in units of the drift.
_BASIS_PRIOR_SD = 100.0  # a user's term is always in, and should be as good as free
_MONOMIAL_PRIOR_SD = 3.0  # a monomial must earn its place, which a very wide prior would never let it do

_TREND_SAMPLE_SIZE = 20_000  # states, which are plenty for the mean square of a term
_PADDED_COUNT_BITS = 5  # the number of weights is rounded up to this many binary digits, which adds at most 6%
_MAX_SAFE_MAGNITUDE = 1e150  # the square of anything much larger overflows float64


@dataclass(frozen=True, eq=False)
class GibbsDecoder:
    """This turns the Gibbs sampler's draws into coefficients on a basis.

    Attributes:
        basis: A block of kernel features for each candidate lengthscale, and then the trend's terms.
        centers: (m, s), the states that carry the weights.
        lengthscales: (candidates, s) if the lengthscale is learned, and otherwise None.
        log_constant: The terms of the log-likelihood that the sampler leaves out, since they hold neither b nor ς.
    """

    basis: KernelBasis
    centers: np.ndarray
    lengthscales: np.ndarray | None
    log_constant: float

    def decode(self, draw: Draw) -> tuple[Array, Array | None]:
        """Return the coefficients of some draws, and their columns of the basis, or None if they use all of it."""
        xp = namespace(draw)
        coefficients = draw.coefficients
        if draw.trend is not None:
            trend_coefficients = draw.trend.reshape(*coefficients.shape[:-1], -1)
            coefficients = xp.concatenate([coefficients, trend_coefficients], axis=-1)
        if draw.lengthscale_index is None:
            return coefficients, None
        # The kernel's coefficients go to the block of the draw's lengthscale, and the trend's follow the last block.
        rank = self.basis.rank
        positions = np.arange(coefficients.shape[-1], dtype=np.int32)
        blocks = xp.where(positions < rank, draw.lengthscale_index[..., None, None], len(self.basis.blocks) - 1)
        return coefficients, xp.broadcast_to(positions + blocks * rank, coefficients.shape)


def _scalar_basis_system(triangle: np.ndarray, loading: np.ndarray, dim: int, coupled: bool) -> System:
    """Return the reduced data where all outputs share one basis of scalar functions. `loading` is (m, r)."""
    rank = loading.shape[-1]
    features = triangle[:-dim, :-dim]
    responses = triangle[:-dim, -dim:].T
    residual_root = triangle[-dim:, -dim:]
    # Along the loading's principal axes, the matrix that a sweep factorises is nearest to diagonal.
    _, eigenvectors = np.linalg.eigh(features[:, :rank] @ (loading.T @ loading) @ features[:, :rank].T)
    axes = eigenvectors[:, ::-1]
    features = axes.T @ features
    responses = responses @ axes
    weight_loading = features[:, :rank] @ loading.T
    trend_loading = np.kron(np.eye(dim if coupled else 1), features[:, rank:].T)
    residual_scatter = residual_root.T @ residual_root
    if coupled:
        return Kronecker(weight_loading, trend_loading, responses, residual_scatter)
    return Split(weight_loading, trend_loading, responses, residual_scatter, across=weight_loading.T.copy())


def _vector_basis_system(triangle: np.ndarray, loading: np.ndarray, dim: int) -> System:
    """Return the reduced data where the basis functions are vectors, p of them. `loading` is (m, d, p)."""
    rank = loading.shape[-1]
    features, responses = by_output(triangle, dim, vector=True)
    orthonormal, to_orthonormal = np.linalg.qr(features.reshape(-1, features.shape[-1]))
    features = orthonormal.reshape(features.shape)
    least_squares = responses.ravel() @ orthonormal
    residuals = responses - features @ least_squares
    return Coupled(
        loading=np.tensordot(to_orthonormal[:, :rank], loading, (1, 2)),
        trend=to_orthonormal[:, rank:].T,
        value=least_squares,
        residual=residuals @ residuals.T,
        gram=np.einsum("kna,lnb->klab", features, features, optimize=True),
        moment=np.einsum("kna,ln->kla", features, residuals),
    )


def _reduced_system(triangle: np.ndarray, loading: np.ndarray, dim: int, coupled: bool) -> System:
    """Return the data at one lengthscale, reduced to the cheapest form that the model allows.

    Args:
        triangle: R of the QR factorisation of the regression's features, followed by its d responses.
        loading: The map from the weights to the coefficients of the kernel's features.
        dim: d.
        coupled: Whether the prior ties the outputs into one linear system.
    """
    if loading.ndim == 2:
        return _scalar_basis_system(triangle, loading, dim, coupled)
    return _vector_basis_system(triangle, loading, dim)


def _trend_prior(model: Model, basis: KernelBasis, regression: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior variance of each coefficient of the trend, and its prior log odds of being included."""
    if basis.trend is None:
        return np.zeros(0), np.zeros(0)
    unit = regression.unit
    terms = basis.trend(thinned(regression.states, _TREND_SAMPLE_SIZE))
    mean_squares = np.mean(terms**2, axis=0)
    term_is_nonzero = mean_squares.reshape(-1, mean_squares.shape[-1]).any(axis=0)
    if not term_is_nonzero.all():
        raise InputError("A term of the trend is 0 on all the data, so its coefficient cannot be learned. Remove it.")

    # These are the variances at which each term is as large as the drift's unit.
    if terms.ndim == 3:  # the coordinates share the coefficients
        unit_variances = 1 / np.sum(mean_squares / unit[:, None] ** 2, axis=0)
    else:
        unit_variances = np.outer(unit**2, 1 / mean_squares).ravel()

    if isinstance(model.trend, Basis):
        always_included = np.full(len(unit_variances), np.inf)
        if model.trend.scale is None:
            return _BASIS_PRIOR_SD**2 * unit_variances, always_included
        return np.full(len(unit_variances), model.trend.scale), always_included

    # The prior expects d + 1 monomials beside the constant, but gives none better than even odds.
    assert isinstance(basis.trend, Monomials)
    dim = len(unit)
    num_terms = len(mean_squares)
    odds_against = max(1, (num_terms - 1) / (dim + 1) - 1)
    log_odds = np.full(num_terms, -np.log(odds_against))
    log_odds[0] = np.inf  # the constant always stays
    return _MONOMIAL_PRIOR_SD**2 * unit_variances, np.tile(log_odds, dim)


def _padded_loadings(expansion: Expansion) -> np.ndarray:
    """Return the loadings with a few more rows, all 0, so that series of similar length share compiled code."""
    num_centers = len(expansion.centers)
    multiple = max(1, 2 ** (num_centers.bit_length() - _PADDED_COUNT_BITS))
    padding = [(0, 0)] * expansion.loadings.ndim
    padding[1] = (0, -num_centers % multiple)
    return np.pad(expansion.loadings, padding)


def _balanced_tau2(system: System, noise_cov: np.ndarray) -> float:
    """Return the τ² at which the prior's variance matches the data's: a start of the right size in any units."""
    return float((np.sum(system.value**2) + np.trace(noise_cov)) / np.sum(system.loading**2))


def _start_state(design: Design, systems: list[System], local: np.ndarray, is_horseshoe: bool) -> State:
    """Return the state about which chains start: no drift, the middle lengthscale, and the least-squares noise.

    `local` is the weights' local variances, (m,), or the roots of their local covariance matrices, (m, d, d).
    """
    scatter = np.asarray(systems[0].residual)
    noise_cov = (design.noise_scale + scatter) / (design.noise_df + design.increments)
    middle = len(systems) // 2
    tau2 = _balanced_tau2(systems[middle], noise_cov) if is_horseshoe else 1.0
    return State(
        weights=np.zeros((len(local), len(noise_cov))),
        noise_cov=noise_cov,
        local=local,
        tau2=np.array(tau2),
        trend=np.zeros(len(design.trend_variance)),
        included=np.ones(len(design.trend_variance)),
        lengthscale_index=np.array(middle, np.int32),
        scatter=scatter,
    )


def gibbs_job(regression: Regression, model: Model, *, pad: bool) -> tuple[FunctionJob, str]:
    """Return the job that samples an explicit model, with its decoder, and a sentence on the method.

    With `pad`, unused weights are added up to a round number.

    Raises:
        InputError: If the model does not suit the data.
        NumericalError: If the data are too large for float64.
    """
    dim = len(regression.unit)
    prior = model.prior
    assert not isinstance(prior, Adaptive)
    noise_df, noise_scale = wishart_terms(regression.noise, dim)
    prior_scale = validate.scale_matrix("The prior's scale", 1.0 if isinstance(prior, Horseshoe) else prior.scale, dim)
    draws_matrices = isinstance(prior, StudentT) and not prior.scalar
    is_isotropic = np.array_equal(prior_scale, prior_scale[0, 0] * np.eye(dim))
    has_matrix_scales = dim > 1 and (draws_matrices or not is_isotropic)
    coupled = has_matrix_scales or (dim > 1 and model.trend is not None)

    expansion = build_expansion(
        model, regression.frame, regression.states, dim, vector=regression.mixes_outputs, coupled=coupled
    )
    collapsed = collapse(regression.steps(expansion.basis), expansion.basis, dim)
    if not (np.abs(collapsed.triangles) < _MAX_SAFE_MAGNITUDE).all():
        raise NumericalError("The data overflow float64. Rescale them, or the time step, toward 1.")
    loadings = _padded_loadings(expansion) if pad else expansion.loadings
    systems = [
        _reduced_system(triangle, loading, dim, coupled)
        for triangle, loading in zip(collapsed.triangles, loadings, strict=True)
    ]

    num_weights = loadings.shape[1]
    weight_root = np.linalg.cholesky(prior_scale)
    trend_variance, trend_log_odds = _trend_prior(model, expansion.basis, regression)
    has_one_scalar_basis = len(systems) == 1 and loadings.ndim == 3
    design = Design(
        systems=jax.tree.map(lambda *arrays: np.stack(arrays), *systems),
        to_coefficients=np.moveaxis(loadings, -1, 1).copy(),
        is_center=(np.arange(num_weights) < len(expansion.centers)).astype(float),
        weight_root=weight_root,
        increments=np.array(float(regression.num_rows)),
        noise_df=np.array(noise_df),
        noise_scale=noise_scale,
        trend_variance=trend_variance,
        trend_log_odds=trend_log_odds,
        moments=find_moments(systems[0].loading) if has_one_scalar_basis else None,
    )
    local = np.tile(weight_root, (num_weights, 1, 1)) if has_matrix_scales else np.full(num_weights, prior_scale[0, 0])
    start = _start_state(design, systems, local, is_horseshoe=isinstance(prior, Horseshoe))
    sampler = Gibbs(prior, sparse_trend=isinstance(expansion.basis.trend, Monomials))
    decoder = GibbsDecoder(expansion.basis, expansion.centers, expansion.lengthscales, collapsed.log_constant)
    return FunctionJob(Job(sampler, design, start), decoder), expansion.method
