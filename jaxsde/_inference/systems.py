"""The likelihood of the kernel weights, reduced to one small normal observation.

The SDE is dX = b(X) dt + σ₀(X) ς dW in d dimensions. The drift b is a kernel expansion with m weights β_i, each (d,),
plus a trend with q coefficients α. The kernel's Gram matrix has low rank, so the data see all of those only through a
short vector v = Bᵀβ + Tᵀα. Given ςςᵀ, the data amount to one observation v̂ ~ N(v, N).

A *system* holds B, T and what is left of the data. It comes in three layouts with the same methods: `Split`,
`Kronecker` and `Coupled`, from the cheapest to the most general. Vectors such as v are (batch, p), where the batch runs
over independent linear systems. In the first two layouts, r is the length of one output's share of v.

A priori β_i ~ N(0, τ² Λ_i). An argument `local` holds the Λ_i: as (m,) multiples of the identity, or as (m, d, d) roots
F_i with Λ_i = F_i F_iᵀ. A *scatter* is the (d, d) sum of the outer products of the increments' residuals, each
multiplied by σ₀⁻¹ and divided by the square root of its time step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsde._inference.linear import cholesky, solve_lower
from jaxsde._inference.moments import Moments
from jaxsde._support.arrays import Array


class Observation(NamedTuple):
    """The data amount to this observation v̂ ~ N(v, N), at one value of ςςᵀ.

    Attributes:
        value: v̂, (batch, p).
        covariance: N, (batch, p, p).
        root: A square root of N, (batch, p, p); or standard deviations, (batch, 1).
        log_constant: What the log-likelihood has besides log N(v̂; v, N), up to terms in the noise alone.
        rotation: (d, d), whose transpose takes the outputs to the batch. Only `Split` reads it.
    """

    value: Array
    covariance: Array
    root: Array
    log_constant: Array
    rotation: Array


def trace_solve(noise_cov: Array, scatter: Array) -> Array:
    """Return the trace of noise_cov⁻¹ scatter, for two (d, d) matrices."""
    if len(noise_cov) > 1:
        return jnp.trace(jnp.linalg.solve(noise_cov, scatter))
    return (scatter / noise_cov)[0, 0]


def _weighted_grams(loading: Array, scales: list[Array], moments: Moments | None) -> Array:
    """Return Bᵀ diag(s) B for each s (m,) in `scales`, as (len(scales), r, r), from the moments if there are any."""
    if moments is None:
        return jnp.stack([(loading * scale[None]) @ loading.T for scale in scales])
    return moments.grams(jnp.stack(scales), len(loading))


class Split(NamedTuple):
    """In this layout the d outputs are separate systems of size r, once rotated to the eigenvectors of ςςᵀ.

    It serves when the kernel, σ₀ and the Λ_i are all scalar.

    Attributes:
        loading: Bᵀ, (r, m).
        trend: T, (q, r). There is a trend in this layout only when d = 1.
        value: v̂ before the rotation, (d, r).
        residual: (d, d), the scatter that no drift explains.
        across: B again, (m, r), since a CPU sums over m several times faster in this order.
    """

    loading: Array
    trend: Array
    value: Array
    residual: Array
    across: Array | None = None

    def observe(self, noise_cov: Array) -> Observation:
        """Return the observation at ςςᵀ = `noise_cov`: a batch of d, in each of which N is an eigenvalue times I."""
        if len(noise_cov) == 1:
            variances = noise_cov[0]
            rotation = jnp.ones_like(noise_cov)
        else:
            variances, rotation = jnp.linalg.eigh(noise_cov)
        covariance = variances[:, None, None] * jnp.eye(self.value.shape[1], dtype=noise_cov.dtype)[None]
        log_constant = -0.5 * trace_solve(noise_cov, self.residual)
        return Observation(
            value=rotation.T @ self.value,
            covariance=covariance,
            root=jnp.sqrt(variances)[:, None],
            log_constant=log_constant,
            rotation=rotation,
        )

    def prior_covariance(self, local: Array, moments: Moments | None = None) -> Array:
        """Return BᵀΛB, (1, r, r), which the outputs share."""
        return _weighted_grams(self.loading, [local], moments)

    def project(self, weights: Array, observation: Observation) -> Array:
        """Return Bᵀβ for the weights β (m, d), rotated as the observation is: (d, r)."""
        to_batch = observation.rotation.T
        if self.across is None:
            return to_batch @ (self.loading @ weights).T
        return to_batch @ (weights.T @ self.across)

    def back_project(self, vector: Array, observation: Observation) -> Array:
        """Apply the transpose of `project` to a vector (d, r), which gives (m, d)."""
        return (observation.rotation @ vector @ self.loading).T

    def scatter(self, fitted: Array, observation: Observation) -> Array:
        """Return the scatter, (d, d), of the drift whose v is `fitted`."""
        misfit = self.value - observation.rotation @ fitted
        return self.residual + misfit @ misfit.T


class Kronecker(NamedTuple):
    """In this layout the outputs form one system of size dr, built from r × r blocks.

    It serves when the kernel and σ₀ are scalar, but the Λ_i are matrices or there is a trend.

    Attributes:
        loading: Bᵀ for one output, (r, m).
        trend: T, (q, dr).
        value: v̂, (d, r).
        residual: (d, d), the scatter that no drift explains.
    """

    loading: Array
    trend: Array
    value: Array
    residual: Array

    def observe(self, noise_cov: Array) -> Observation:
        """Return the observation at ςςᵀ = `noise_cov`, in which N = ςςᵀ ⊗ I."""
        identity = jnp.eye(self.value.shape[1], dtype=noise_cov.dtype)
        covariance = jnp.kron(noise_cov, identity)
        root = jnp.kron(jnp.linalg.cholesky(noise_cov), identity)
        log_constant = -0.5 * trace_solve(noise_cov, self.residual)
        return Observation(self.value.reshape(1, -1), covariance[None], root[None], log_constant, rotation=noise_cov)

    def prior_covariance(self, local: Array, moments: Moments | None = None) -> Array:
        """Return BᵀΛB, (1, dr, dr), whose block (k, j) is Σ_i (Λ_i)_kj b_i b_iᵀ for the columns b_i of `loading`."""
        dim = len(self.value)
        if local.ndim == 1:
            identity = jnp.eye(dim, dtype=local.dtype)
            return jnp.kron(identity, _weighted_grams(self.loading, [local], moments)[0])[None]
        upper_pairs = [(k, j) for k in range(dim) for j in range(k, dim)]
        local_entries = [jnp.sum(local[:, k] * local[:, j], axis=1) for k, j in upper_pairs]
        upper_blocks = dict(zip(upper_pairs, _weighted_grams(self.loading, local_entries, moments), strict=True))
        blocks = [[upper_blocks[min(k, j), max(k, j)] for j in range(dim)] for k in range(dim)]
        return jnp.block(blocks)[None]

    def project(self, weights: Array, observation: Observation) -> Array:
        """Return Bᵀβ, (1, dr), for the weights β (m, d)."""
        return (self.loading @ weights).T.reshape(1, -1)

    def back_project(self, vector: Array, observation: Observation) -> Array:
        """Apply the transpose of `project` to a vector (1, dr), which gives (m, d)."""
        return (vector.reshape(self.value.shape) @ self.loading).T

    def scatter(self, fitted: Array, observation: Observation) -> Array:
        """Return the scatter, (d, d), of the drift whose v is `fitted`."""
        misfit = self.value - fitted.reshape(self.value.shape)
        return self.residual + misfit @ misfit.T


class Coupled(NamedTuple):
    """This layout is one dense system of size p, for a kernel or a σ₀ that is a matrix.

    The precision of v̂ is linear in Ω = (ςςᵀ)⁻¹, and is the identity at Ω = I. Z_k is the design matrix that takes v to
    the fitted values of output k.

    Attributes:
        loading: Bᵀ, (p, m, d).
        trend: T, (q, p).
        value: (p,), the least-squares estimate of v at Ω = I.
        residual: (d, d), the scatter at that estimate.
        gram: (d, d, p, p), Z_kᵀ Z_l.
        moment: (d, d, p), Z_kᵀ times the residuals of output l at that estimate.
    """

    loading: Array
    trend: Array
    value: Array
    residual: Array
    gram: Array
    moment: Array

    def observe(self, noise_cov: Array) -> Observation:
        """Return the observation at ςςᵀ = `noise_cov`: the generalised least-squares v̂, and its covariance."""
        noise_precision = jnp.linalg.inv(noise_cov)
        precision_factor = cholesky(jnp.tensordot(noise_precision, self.gram))
        score = jnp.tensordot(noise_precision, self.moment)
        root = solve_lower(precision_factor, jnp.eye(len(score), dtype=score.dtype)).T
        shift = root @ (score @ root)
        log_constant = 0.5 * (score @ shift - jnp.sum(noise_precision * self.residual))
        log_constant = log_constant - jnp.sum(jnp.log(jnp.diag(precision_factor)))
        return Observation(
            value=(self.value + shift)[None],
            covariance=(root @ root.T)[None],
            root=root[None],
            log_constant=log_constant,
            rotation=noise_cov,
        )

    def prior_covariance(self, local: Array) -> Array:
        """Return BᵀΛB, (1, p, p)."""
        if local.ndim == 1:
            scaled = self.loading * jnp.sqrt(local)[None, :, None]
        else:
            scaled = jnp.sum(self.loading[..., None] * local[None], axis=2)
        return jnp.tensordot(scaled, scaled, ((1, 2), (1, 2)))[None]

    def project(self, weights: Array, observation: Observation) -> Array:
        """Return Bᵀβ, (1, p), for the weights β (m, d)."""
        return jnp.tensordot(self.loading, weights)[None]

    def back_project(self, vector: Array, observation: Observation) -> Array:
        """Apply the transpose of `project` to a vector (1, p), which gives (m, d)."""
        return jnp.tensordot(vector[0], self.loading, 1)

    def scatter(self, fitted: Array, observation: Observation) -> Array:
        """Return the scatter, (d, d), of the drift whose v is `fitted`."""
        shift = fitted[0] - self.value
        cross_term = self.moment @ shift
        return self.residual - cross_term - cross_term.T + self.gram @ shift @ shift


System = Split | Kronecker | Coupled
