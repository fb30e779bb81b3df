"""The likelihood of the weights, collapsed to p numbers, in the three layouts that a sweep can meet.

The data see the m weights only through v = Bᵀβ + Tᵀα, where α are the trend's coefficients. Given the noise, they
amount to one observation v̂ ~ N(v, N). Vectors are (batch, p), a batch being independent systems.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsde._inference.linear import cholesky, solve_lower
from jaxsde._inference.moments import Moments
from jaxsde._support.arrays import Array


class Observation(NamedTuple):
    value: Array  # v̂, (batch, p)
    covariance: Array  # N, (batch, p, p)
    root: Array  # a root of N: (batch, p, p), or (batch, 1) standard deviations
    log_scale: Array  # what the log-likelihood has besides log N(v̂; v, N), up to terms in the noise alone
    rotation: Array  # (d, d), from the outputs to the batch


def trace_solve(noise_cov: Array, scatter: Array) -> Array:
    return jnp.trace(jnp.linalg.solve(noise_cov, scatter)) if len(noise_cov) > 1 else (scatter / noise_cov)[0, 0]


def _grams(loading: Array, scales: list[Array], moments: Moments | None) -> Array:
    if moments is None:
        return jnp.stack([(loading * scale[None]) @ loading.T for scale in scales])
    return moments.grams(jnp.stack(scales), len(loading))


class Split(NamedTuple):
    """Scalar kernel, σ₀ and local scales: in the eigenvectors of ςςᵀ the d outputs are separate systems of size r."""

    loading: Array  # Bᵀ, (r, m)
    trend: Array  # T, (q, r); there is a trend in this layout only when d = 1
    value: Array  # v̂, (d, r)
    residual: Array  # (d, d), the scatter that no drift explains
    across: Array | None = None  # B again, (m, r): a CPU sums over m several times faster in this layout

    def observe(self, noise_cov: Array) -> Observation:
        if len(noise_cov) == 1:
            variances, rotation = noise_cov[0], jnp.ones_like(noise_cov)
        else:
            variances, rotation = jnp.linalg.eigh(noise_cov)
        covariance = variances[:, None, None] * jnp.eye(self.value.shape[1], dtype=noise_cov.dtype)[None]
        log_scale = -0.5 * trace_solve(noise_cov, self.residual)
        return Observation(rotation.T @ self.value, covariance, jnp.sqrt(variances)[:, None], log_scale, rotation)

    def prior_covariance(self, local: Array, moments: Moments | None = None) -> Array:
        return _grams(self.loading, [local], moments)

    def forward(self, weights: Array, seen: Observation) -> Array:
        return seen.rotation.T @ ((self.loading @ weights).T if self.across is None else weights.T @ self.across)

    def backward(self, dual: Array, seen: Observation) -> Array:
        return (seen.rotation @ dual @ self.loading).T

    def scatter(self, fitted: Array, seen: Observation) -> Array:
        misfit = self.value - seen.rotation @ fitted
        return self.residual + misfit @ misfit.T


class Kronecker(NamedTuple):
    """Scalar kernel and σ₀, but matrices Λ_i or a trend: one system of size rd, built from r × r blocks."""

    loading: Array  # Bᵀ, (r, m)
    trend: Array  # T, (q, dr)
    value: Array  # v̂, (d, r)
    residual: Array  # (d, d)

    def observe(self, noise_cov: Array) -> Observation:
        identity = jnp.eye(self.value.shape[1], dtype=noise_cov.dtype)
        covariance, root = jnp.kron(noise_cov, identity), jnp.kron(jnp.linalg.cholesky(noise_cov), identity)
        log_scale = -0.5 * trace_solve(noise_cov, self.residual)
        return Observation(self.value.reshape(1, -1), covariance[None], root[None], log_scale, noise_cov)

    def prior_covariance(self, local: Array, moments: Moments | None = None) -> Array:
        dim = len(self.value)
        if local.ndim == 1:
            return jnp.kron(jnp.eye(dim, dtype=local.dtype), _grams(self.loading, [local], moments)[0])[None]
        scales = {(k, j): jnp.sum(local[:, k] * local[:, j], axis=1) for k in range(dim) for j in range(k, dim)}
        upper = dict(zip(scales, _grams(self.loading, list(scales.values()), moments), strict=True))
        return jnp.block([[upper[min(k, j), max(k, j)] for j in range(dim)] for k in range(dim)])[None]

    def forward(self, weights: Array, seen: Observation) -> Array:
        return (self.loading @ weights).T.reshape(1, -1)

    def backward(self, dual: Array, seen: Observation) -> Array:
        return (dual.reshape(self.value.shape) @ self.loading).T

    def scatter(self, fitted: Array, seen: Observation) -> Array:
        misfit = self.value - fitted.reshape(self.value.shape)
        return self.residual + misfit @ misfit.T


class Coupled(NamedTuple):
    """A matrix kernel or σ₀. The precision of v̂ is linear in Ω = (ςςᵀ)⁻¹, and is the identity at Ω = I."""

    loading: Array  # Bᵀ, (p, m, d)
    trend: Array  # T, (q, p)
    value: Array  # (p,), the least-squares v at Ω = I
    residual: Array  # (d, d), the scatter there
    gram: Array  # (d, d, p, p), Z_kᵀ Z_l for the features Z_k of output k
    moment: Array  # (d, d, p), Z_kᵀ times the residuals of output l

    def observe(self, noise_cov: Array) -> Observation:
        precision = jnp.linalg.inv(noise_cov)
        factor = cholesky(jnp.tensordot(precision, self.gram))
        pull = jnp.tensordot(precision, self.moment)
        root = solve_lower(factor, jnp.eye(len(pull), dtype=pull.dtype)).T
        shift = root @ (pull @ root)
        log_scale = 0.5 * (pull @ shift - jnp.sum(precision * self.residual)) - jnp.sum(jnp.log(jnp.diag(factor)))
        return Observation((self.value + shift)[None], (root @ root.T)[None], root[None], log_scale, noise_cov)

    def prior_covariance(self, local: Array) -> Array:
        if local.ndim == 1:
            scaled = self.loading * jnp.sqrt(local)[None, :, None]
        else:
            scaled = jnp.sum(self.loading[..., None] * local[None], axis=2)
        return jnp.tensordot(scaled, scaled, ((1, 2), (1, 2)))[None]

    def forward(self, weights: Array, seen: Observation) -> Array:
        return jnp.tensordot(self.loading, weights)[None]

    def backward(self, dual: Array, seen: Observation) -> Array:
        return jnp.tensordot(dual[0], self.loading, 1)

    def scatter(self, fitted: Array, seen: Observation) -> Array:
        shift = fitted[0] - self.value
        cross = self.moment @ shift
        return self.residual - cross - cross.T + self.gram @ shift @ shift


System = Split | Kronecker | Coupled
