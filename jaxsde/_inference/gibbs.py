"""The Gibbs samplers of Ganguly, Mitra and Zhou (their Algorithms 1 and 2), at O(m r²) a sweep or less.

The SDE is dX = b(X) dt + σ₀(X) ς dW in d dimensions. The drift b is a kernel expansion of rank r with m weights β_i,
plus a trend with q coefficients α_j. The priors are

    β_i ~ N(0, τ² Λ_i),    α_j ~ N(0, γ_j s_j),    ςςᵀ ~ IW(df, V),

where γ_j is 1 if term j of the trend is included and 0 if not. The Λ_i are fixed under the normal prior, and inverse
Wishart under the t prior (Algorithm 1); in both, τ² = 1. Under the horseshoe (Algorithm 2) Λ_i = λ_i I, and λ_i and τ²
have F distributions. The kernel's lengthscale ℓ may be learned too.

Given ςςᵀ, the data amount to one short observation v̂ ~ N(v, N) of v = Bᵀβ + Tᵀα (see `systems`). With β and α
integrated out,

    v̂ ~ N(0, S),    S = N + Tᵀ diag(γ s) T + τ² BᵀΛB.

`Gibbs.step` is the sweep, and each `draw_*` function is one of its conditionals:

    ℓ     `draw_lengthscale`         not in the paper
    γ     `draw_inclusion`           not in the paper
    τ²    `draw_tau2`                Algorithm 2, but with β and the auxiliary variable θ⁰ of τ² integrated out
    β, α  `draw_weights`             both algorithms
    ςςᵀ   `draw_noise`               both algorithms
    Λ_i   `draw_t_scales`            Algorithm 1
          `draw_horseshoe_scales`    Algorithm 2
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from jaxsde._inference.linear import cholesky, diagonal, exceeds_rounding, is_accurate_factor, solve_lower
from jaxsde._inference.moments import Moments, unless_too_wide
from jaxsde._inference.protocol import Info
from jaxsde._inference.systems import Coupled, Observation, System, trace_solve
from jaxsde._inference.variates import Random, categorical, log
from jaxsde._support.arrays import Array
from jaxsde.priors import Horseshoe, Normal, StudentT

_INDICATORS_PER_SWEEP = 16  # the most γ_j that one sweep updates
_UNIFORM_POOL_SIZE = 8  # the sweep's few single uniforms are generated this many at a time
# Each candidate for τ² costs a factorisation of S, so there are fewer where S has more rows than `_LARGE_SYSTEM`.
_TAU2_CANDIDATES = 4
_TAU2_CANDIDATES_IF_LARGE = 2
_LARGE_SYSTEM = 128


class Design(NamedTuple):
    """The design holds all that a sweep needs of the data, and the arrays of the priors.

    Attributes:
        systems: B, T and the reduced data. Each array has a leading axis over the candidate lengthscales.
        to_coefficients: The map from β to the drift's coefficients on its basis: (lengthscales, r, m), or
            (lengthscales, p, m, d) if the basis functions are vectors.
        is_center: (m,), 1 for a weight that sits on a centre, and 0 for one that only pads m to a round size.
        weight_root: (d, d), the Cholesky factor of the scale U of the weights' prior.
        increments: n, the number of increments.
        noise_df: The degrees of freedom df of the prior of ςςᵀ.
        noise_scale: (d, d), the scale V of that prior.
        trend_variance: (q,), the prior variances s_j.
        trend_log_odds: (q,), the log prior odds of γ_j = 1.
        moments: The means to a faster BᵀΛB, or None to take the direct product.
    """

    systems: System
    to_coefficients: Array
    is_center: Array
    weight_root: Array
    increments: Array
    noise_df: Array
    noise_scale: Array
    trend_variance: Array
    trend_log_odds: Array
    moments: Moments | None = None


class State(NamedTuple):
    """The state holds the current value of every unknown.

    Attributes:
        weights: β, (m, d).
        noise_cov: ςςᵀ, (d, d).
        local: The Λ_i: (m,) multiples of the identity, or (m, d, d) roots F_i with Λ_i = F_i F_iᵀ.
        tau2: τ², the global variance.
        trend: α, (q,).
        included: γ, (q,).
        lengthscale_index: The index of ℓ among the candidates.
        scatter: (d, d), the sum of the outer products of the whitened residuals, as in `draw_noise`.
    """

    weights: Array
    noise_cov: Array
    local: Array
    tau2: Array
    trend: Array
    included: Array
    lengthscale_index: Array
    scatter: Array


class Draw(NamedTuple):
    """A draw is what is kept of a state. None marks what the model lacks, or what was not asked for.

    Attributes:
        coefficients: The kernel expansion on its basis: (d, r), or (1, p) if the basis functions are vectors.
        noise_cov: ςςᵀ, (d, d).
        scatter: (d, d), the sum of the outer products of the whitened residuals.
        tau2: τ², under the horseshoe.
        trend: α, (q,).
        lengthscale_index: The index of ℓ, if it is learned.
        beta: β, (m, d).
        shrinkage: (m, d), the result of `shrinkage_factors`.
    """

    coefficients: Array
    noise_cov: Array
    scatter: Array
    tau2: Array | None = None
    trend: Array | None = None
    lengthscale_index: Array | None = None
    beta: Array | None = None
    shrinkage: Array | None = None


class Marginal(NamedTuple):
    """This is the law N(0, S) of the observation, evaluated at v̂.

    Attributes:
        factor: (batch, p, p), the Cholesky factor of S.
        log_density: log N(v̂; 0, S), without the constant in 2π.
    """

    factor: Array
    log_density: Array


def marginal(covariance: Array, observation: Observation) -> Marginal:
    """Factorise S = `covariance`, and evaluate log N(v̂; 0, S).

    S is first bordered by v̂. The last row of the factor is then the whitened v̂, which saves a solve.
    """
    border = observation.value[:, None]
    corner = jnp.full((len(observation.value), 1, 1), jnp.finfo(covariance.dtype).max)
    bordered_factor = cholesky(jnp.block([[covariance, border.swapaxes(1, 2)], [border, corner]]))
    factor = bordered_factor[:, :-1, :-1]
    whitened = bordered_factor[:, -1, :-1]
    return Marginal(factor, log_density=-jnp.sum(0.5 * whitened**2 + log(diagonal(factor))))


def _times_local_root(local: Array, vectors: Array) -> Array:
    """Return F_i u_i for each row u_i of `vectors` (m, d), where Λ_i = F_i F_iᵀ."""
    if local.ndim == 1:
        return jnp.sqrt(local)[:, None] * vectors
    # The sum is written out, since XLA is slow to reduce so short an axis.
    return sum(local[:, :, k] * vectors[:, k, None] for k in range(vectors.shape[1]))


def _times_local(local: Array, vectors: Array) -> Array:
    """Return Λ_i u_i for each row u_i of `vectors` (m, d)."""
    if local.ndim == 1:
        return local[:, None] * vectors
    times_transposed_root = sum(local[:, k] * vectors[:, k, None] for k in range(vectors.shape[1]))
    return _times_local_root(local, times_transposed_root)


def _learns_lengthscale(design: Design) -> bool:
    """Return whether there is more than one candidate lengthscale."""
    return len(design.to_coefficients) > 1


def _system_at(design: Design, lengthscale_index: Array) -> System:
    """Return the system of one candidate lengthscale."""
    return jax.tree.map(lambda stack: stack[lengthscale_index] if len(stack) > 1 else stack[0], design.systems)


def _trend_covariance(system: System, variance: Array) -> Array:
    """Return Tᵀ diag(variance) T, (1, p, p): the trend's term of S."""
    return ((system.trend.T * variance[None]) @ system.trend)[None]


def _kernel_covariance(design: Design, system: System, state: State) -> Array:
    """Return BᵀΛB, the kernel's term of S at τ² = 1. It comes from the moments wherever they are accurate enough."""
    if design.moments is None or isinstance(system, Coupled) or state.local.dtype != jnp.float64:
        return system.prior_covariance(state.local)
    precision_ratio = state.tau2 * trace_solve(state.noise_cov, jnp.eye(len(state.noise_cov)))
    from_moments = system.prior_covariance(state.local, design.moments)
    return unless_too_wide(from_moments, system.prior_covariance, state.local, precision_ratio)


def _marginal_covariance(design: Design, system: System, observation: Observation, state: State) -> Array:
    """Return S, (batch, p, p), by the direct product."""
    noise_and_trend = observation.covariance + _trend_covariance(system, design.trend_variance * state.included)
    return noise_and_trend + state.tau2 * system.prior_covariance(state.local)


def draw_lengthscale(random: Random, design: Design, state: State) -> Array:
    """Update the index of ℓ, whose conditional is p(ℓ | Λ, τ², γ, ςςᵀ) ∝ N(v̂; 0, S).

    The prior is uniform on a grid, and the update is a Metropolis step to a neighbour.
    """

    def log_evidence(index: Array) -> Array:
        """Return the log marginal likelihood of one lengthscale."""
        system = _system_at(design, index)
        observation = system.observe(state.noise_cov)
        covariance = _marginal_covariance(design, system, observation, state)
        return marginal(covariance, observation).log_density + observation.log_constant

    uniforms = random.uniform(2)
    current = state.lengthscale_index
    neighbour = jnp.where(uniforms[0] < 0.5, current - 1, current + 1)
    proposal = jnp.clip(neighbour, 0, len(design.to_coefficients) - 1)
    log_evidences = jax.vmap(log_evidence)(jnp.stack([current, proposal]))
    accepted = jnp.log(uniforms[1]) < log_evidences[1] - log_evidences[0]
    return jnp.where(accepted, proposal, current)


def draw_inclusion(
    random: Random, design: Design, system: System, observation: Observation, state: State, noise_and_kernel: Array
) -> Array:
    """Draw γ_j | γ_-j, Λ, τ², ςςᵀ for each j of a block of consecutive terms, placed at random, and return all of γ.

    The odds of γ_j = 1 are the prior odds times N(v̂; 0, S at γ_j = 1) / N(v̂; 0, S at γ_j = 0).
    `noise_and_kernel` is S without the trend: N + τ² BᵀΛB.
    """
    num_terms = len(design.trend_variance)
    block_size = min(num_terms, _INDICATORS_PER_SWEEP)
    uniforms = random.uniform(block_size + 1)
    block_start = jnp.floor(uniforms[-1] * num_terms).astype(jnp.int32)
    block = (block_start + jnp.arange(block_size, dtype=jnp.int32)) % num_terms

    # S is factorised once, without the block. The block's terms then change it by a matrix of low rank.
    without_block = state.included.at[block].set(0)
    factor = cholesky(noise_and_kernel + _trend_covariance(system, design.trend_variance * without_block))[0]
    whitened_terms = solve_lower(factor, system.trend[block].T) * jnp.sqrt(design.trend_variance[block])[None]
    gram = whitened_terms.T @ whitened_terms
    projections = solve_lower(factor, observation.value[0]) @ whitened_terms

    def log_evidence(gamma: Array) -> Array:
        """Return log N(v̂; 0, S) at the block's indicators `gamma`, less its value when they are all 0."""
        block_factor = cholesky(jnp.eye(block_size, dtype=gamma.dtype) + gram * jnp.outer(gamma, gamma))
        return jnp.sum(0.5 * solve_lower(block_factor, projections * gamma) ** 2 - jnp.log(diagonal(block_factor)))

    def draw_indicator(j: Array, gamma: Array) -> Array:
        """Draw the block's j-th indicator given the others."""
        if_excluded, if_included = jax.vmap(log_evidence)(jnp.stack([gamma.at[j].set(0), gamma.at[j].set(1)]))
        probability = jax.nn.sigmoid(if_included - if_excluded + design.trend_log_odds[block[j]])
        return gamma.at[j].set((uniforms[j] < probability).astype(gamma.dtype))

    return without_block.at[block].set(lax.fori_loop(0, block_size, draw_indicator, state.included[block]))


def draw_tau2(
    random: Random, prior: Horseshoe, observation: Observation, noise_and_trend: Array, kernel_cov: Array, tau2: Array
) -> tuple[Array, Array]:
    """Update τ², whose conditional is p(τ² | Λ, γ, ςςᵀ) ∝ N(v̂; 0, S) F(τ²), and return it with the factor of its S.

    Here S = `noise_and_trend` + τ² `kernel_cov`, and F is the prior's density. β is integrated out (Johndrow, Orenstein
    and Bhattacharya, 2020), since given β the chain hardly moves. The current log τ² takes a random place in an evenly
    spaced grid of candidates, and a Metropolised Gibbs step (Liu, 1996) proposes another of them.
    """
    num_candidates = _TAU2_CANDIDATES if noise_and_trend.shape[-1] <= _LARGE_SYSTEM else _TAU2_CANDIDATES_IF_LARGE
    uniforms = random.uniform(4)
    current = jnp.floor(uniforms[0] * num_candidates).astype(jnp.int32)
    offsets = jnp.arange(num_candidates, dtype=jnp.int32) - current
    log_spacing = 0.5 + uniforms[1]
    candidates = tau2 * jnp.exp(log_spacing * offsets.astype(tau2.dtype))

    marginals = jax.vmap(lambda candidate: marginal(noise_and_trend + candidate * kernel_cov, observation))(candidates)
    # The prior density of log τ² is proportional to (τ²)^-tail (rate + 1/τ²)^-(tail + peak).
    tail, peak, rate = prior.global_tail, prior.global_peak, prior.global_rate
    log_target = marginals.log_density - tail * jnp.log(candidates) - (tail + peak) * jnp.log(rate + 1 / candidates)

    all_but_current = jnp.where(offsets == 0, -jnp.inf, log_target)
    proposal = categorical(uniforms[2], all_but_current)
    all_but_proposal = jnp.where(offsets == offsets[proposal], -jnp.inf, log_target)
    accepted = jnp.log(uniforms[3]) < logsumexp(all_but_current) - logsumexp(all_but_proposal)
    choice = jnp.where(accepted, proposal, current)
    return candidates[choice], marginals.factor[choice]


def _draw_from_prior(
    random: Random, observation: Observation, state: State, trend_variance: Array
) -> tuple[Array, Array, Array]:
    """Draw β₀ ~ N(0, τ² Λ), α₀ ~ N(0, diag(trend_variance)) and an observation error ε ~ N(0, N)."""
    num_weights = state.weights.size
    num_errors = observation.value.size
    normals = random.normal(num_weights + num_errors + trend_variance.size)
    for_weights, for_error, for_trend = jnp.split(normals, [num_weights, num_weights + num_errors])
    weights = jnp.sqrt(state.tau2) * _times_local_root(state.local, for_weights.reshape(state.weights.shape))
    trend = jnp.sqrt(trend_variance) * for_trend
    standard_normals = for_error.reshape(observation.value.shape)
    if observation.root.ndim == 2:
        return weights, trend, observation.root * standard_normals
    return weights, trend, (observation.root @ standard_normals[..., None])[..., 0]


def draw_weights(
    random: Random, system: System, observation: Observation, factor: Array, state: State, trend_variance: Array
) -> tuple[Array, Array, Array]:
    """Draw β, α | Λ, τ², γ, ςςᵀ, which is normal, and return β, α and v = Bᵀβ + Tᵀα.

    A draw (β₀, α₀, ε) from the prior is corrected toward the data (Bhattacharya, Chakraborty and Mallick, 2016):

        w = S⁻¹ (v̂ - ε - Bᵀβ₀ - Tᵀα₀),    β = β₀ + τ² Λ B w,    α = α₀ + diag(γ s) T w.

    `factor` is the Cholesky factor of S, and `trend_variance` is γ s.
    """
    weights, trend, error = _draw_from_prior(random, observation, state, trend_variance)
    residual = observation.value - error - system.project(weights, observation)
    if trend.size:
        residual = residual - (trend @ system.trend)[None]
    w = solve_lower(factor, solve_lower(factor, residual), transpose=True)
    weights = weights + state.tau2 * _times_local(state.local, system.back_project(w, observation))
    if trend.size:
        trend = trend + trend_variance * (system.trend @ w[0])
    # It follows that v = v̂ - ε - N w, which needs no further pass over the weights.
    fitted = observation.value - error - jnp.sum(observation.covariance * w[:, None, :], axis=2)
    return weights, trend, fitted


def draw_noise(random: Random, design: Design, scatter: Array) -> Array:
    """Draw ςςᵀ | β, α ~ IW(df + n, V + scatter).

    The scatter is Σ_k σ₀⁻¹ (ΔX_k - b Δ)(ΔX_k - b Δ)ᵀ σ₀⁻ᵀ / Δ, with b and σ₀ at the left end of increment k.
    """
    scale = design.noise_scale + scatter
    df = design.noise_df + design.increments
    scale_root = cholesky(scale) if len(scale) > 1 else jnp.sqrt(scale)
    root = random.inverse_wishart_root(df, scale_root)
    return root @ root.T


def draw_t_scales(random: Random, prior: StudentT, scale_root: Array, weights: Array, local: Array) -> Array:
    """Draw Λ_i | β_i ~ IW(ν + d, U + β_i β_iᵀ) for each i, in the layout of `local`.

    In the scalar variant Λ_i = λ_i U, and λ_i | β_i ~ IG((ν + d)/2, (1 + β_iᵀ U⁻¹ β_i)/2). `scale_root` is the Cholesky
    factor C of U. The paper prints U⁻¹ + β_i β_iᵀ, but the conjugate update has U.
    """
    num_weights, dim = weights.shape
    whitened = weights @ jnp.linalg.inv(scale_root).T if local.ndim > 1 else weights / scale_root[0, 0]
    squared_norms = jnp.sum(whitened**2, axis=1)
    if prior.scalar or dim == 1:
        lambdas = (1 + squared_norms) / (2 * random.gamma((prior.df + dim) / 2, num_weights))
        if local.ndim == 1:
            return lambdas * scale_root[0, 0] ** 2
        return jnp.sqrt(lambdas)[:, None, None] * scale_root[None]
    # With u = C⁻¹β, a root of U + ββᵀ is C + β uᵀ / (1 + √(1 + uᵀu)).
    root = scale_root[None] + weights[:, :, None] * (whitened / (1 + jnp.sqrt(1 + squared_norms))[:, None])[:, None, :]
    return random.inverse_wishart_root(prior.df + dim, root)


def draw_horseshoe_scales(random: Random, prior: Horseshoe, weights: Array, local: Array, tau2: Array) -> Array:
    """Draw the local variances λ_i, (m,), by way of the auxiliary variables θ_i.

        θ_i | λ_i ~ Gamma(tail + peak, rate + 1/λ_i),    λ_i | β_i, τ², θ_i ~ IG(tail + d/2, θ_i + β_iᵀβ_i / 2τ²).

    The prior's local tail, peak and rate are the paper's α_i, 𝔞 and 𝔟.
    """
    num_weights, dim = weights.shape
    theta = random.gamma(prior.local_tail + prior.local_peak, num_weights) * local / (prior.local_rate * local + 1)
    scale = theta + jnp.sum(weights**2, axis=1) * (0.5 / tau2)
    return scale / random.gamma(prior.local_tail + dim / 2, num_weights)


def shrinkage_factors(design: Design, state: State) -> Array:
    """Return the paper's shrinkage factor of each weight, (m, d). Near 1, a weight is shrunk away.

    They are the diagonal of (I + Δ ς⁻² η KᵀK)⁻¹ = I - η B S⁻¹ Bᵀ, where η = τ² Λ and K is the kernel's Gram matrix.
    """
    system = _system_at(design, state.lengthscale_index)
    observation = system.observe(state.noise_cov)
    factor = cholesky(_marginal_covariance(design, system, observation, state))

    def contribution(unit_vector: Array) -> Array:
        """Return what one column of B L⁻ᵀ adds to the diagonal of Λ B S⁻¹ Bᵀ, where S = LLᵀ."""
        solved = solve_lower(factor, unit_vector.reshape(observation.value.shape), transpose=True)
        column = system.back_project(solved, observation)
        return column * _times_local(state.local, column)

    contributions = jax.vmap(contribution)(jnp.eye(observation.value.size, dtype=factor.dtype))
    return 1 - state.tau2 * jnp.sum(contributions, axis=0)


def _arithmetic_held(observation: Observation, factor: Array, noise_cov: Array) -> Array:
    """Return whether the factor of S is accurate, N is not lost in rounding, and the new ςςᵀ is finite."""
    noise_variance = diagonal(observation.covariance)
    noise_is_visible = exceeds_rounding(noise_variance, jnp.sum(factor**2, axis=-1) + observation.value**2)
    return is_accurate_factor(factor) & noise_is_visible & jnp.isfinite(jnp.sum(noise_cov))


@dataclass(frozen=True)
class Gibbs:
    """This is the sampler for one prior. It holds no arrays, so its compiled code is shared between data sets.

    Attributes:
        prior: The prior of the weights.
        sparse_trend: Whether the terms of the trend may drop out, so that γ is sampled.
        keep: Which of "beta" and "shrinkage" to record. Each takes m·d numbers a draw, so neither is by default.
        brief: Whether compiling a sweep takes much of a run's time.
    """

    prior: Normal | StudentT | Horseshoe
    sparse_trend: bool = False
    keep: tuple[str, ...] = ()
    brief: ClassVar[bool] = False

    def step(self, key: Array, design: Design, state: State) -> tuple[State, Info]:
        """Run one sweep: ℓ, γ and τ² with β and α integrated out; then β and α; then ςςᵀ; then the Λ_i."""
        random = Random(key, state.tau2.dtype, pool_size=_UNIFORM_POOL_SIZE)
        previous = state

        if _learns_lengthscale(design):
            state = state._replace(lengthscale_index=draw_lengthscale(random, design, state))
        system = _system_at(design, state.lengthscale_index)
        observation = system.observe(state.noise_cov)
        kernel_cov = _kernel_covariance(design, system, state)

        if self.sparse_trend:
            noise_and_kernel = observation.covariance + state.tau2 * kernel_cov
            included = draw_inclusion(random, design, system, observation, state, noise_and_kernel)
            state = state._replace(included=included)
        trend_variance = design.trend_variance * state.included
        noise_and_trend = observation.covariance
        if state.trend.size:
            noise_and_trend = noise_and_trend + _trend_covariance(system, trend_variance)

        if isinstance(self.prior, Horseshoe):
            tau2, factor = draw_tau2(random, self.prior, observation, noise_and_trend, kernel_cov, state.tau2)
            state = state._replace(tau2=tau2)
        else:
            factor = cholesky(noise_and_trend + kernel_cov)

        weights, trend, fitted = draw_weights(random, system, observation, factor, state, trend_variance)
        scatter = system.scatter(fitted, observation)
        state = state._replace(weights=weights * design.is_center[:, None], trend=trend, scatter=scatter)

        state = state._replace(noise_cov=draw_noise(random, design, scatter))

        resolved = _arithmetic_held(observation, factor, state.noise_cov)
        if factor.dtype == jnp.float32:
            # A heavy-tailed Λ_i outruns float32 now and then. Such a sweep draws only the Λ_i afresh.
            state = jax.tree.map(lambda new, old: jnp.where(resolved, new, old), state, previous)

        state = state._replace(local=self._draw_local(random, design, state))
        return state, Info(resolved)

    def _draw_local(self, random: Random, design: Design, state: State) -> Array:
        """Draw the Λ_i from the conditional that suits the prior. Under the normal prior they stay as they are."""
        if isinstance(self.prior, Horseshoe):
            local = draw_horseshoe_scales(random, self.prior, state.weights, state.local, state.tau2)
            return jnp.where(design.is_center > 0, local, 1)
        if isinstance(self.prior, StudentT):
            return draw_t_scales(random, self.prior, design.weight_root, state.weights, state.local)
        return state.local

    def init(self, key: Array, design: Design, start: State) -> State:
        """Return `start` with its scales multiplied by random factors from e⁻² to e², so that chains begin apart."""
        factors = jnp.exp(4 * Random(key, start.tau2.dtype).uniform(3) - 2)
        if isinstance(self.prior, Horseshoe):
            start = start._replace(tau2=start.tau2 * factors[0] ** 2)
        elif isinstance(self.prior, StudentT):
            start = start._replace(local=start.local * factors[1])
        return start._replace(noise_cov=start.noise_cov * factors[2])

    def log_likelihood(self, design: Design, state: State) -> Array:
        """Return -(n log det ςςᵀ + tr((ςςᵀ)⁻¹ scatter))/2: the log-likelihood, up to a term in the data alone."""
        system = _system_at(design, state.lengthscale_index)
        # `project` and `scatter` read only the rotation of an observation.
        unused = jnp.zeros(0)
        identity = jnp.eye(len(state.noise_cov), dtype=state.noise_cov.dtype)
        unrotated = Observation(unused, unused, unused, unused, rotation=identity)
        fitted = system.project(state.weights, unrotated) + (state.trend @ system.trend)[None]
        misfit = jnp.trace(jnp.linalg.solve(state.noise_cov, system.scatter(fitted, unrotated)))
        return -0.5 * (design.increments * jnp.linalg.slogdet(state.noise_cov)[1] + misfit)

    def record(self, design: Design, state: State) -> Draw:
        """Return the draw that is kept of a state. Its kernel expansion is r·d numbers, whatever m is."""
        learns_lengthscale = _learns_lengthscale(design)
        to_coefficients = design.to_coefficients[state.lengthscale_index if learns_lengthscale else 0]
        if to_coefficients.ndim == 2:
            coefficients = (to_coefficients @ state.weights).T
        else:
            coefficients = jnp.tensordot(to_coefficients, state.weights)[None]
        return Draw(
            coefficients=coefficients,
            noise_cov=state.noise_cov,
            scatter=state.scatter,
            tau2=state.tau2 if isinstance(self.prior, Horseshoe) else None,
            trend=state.trend if state.trend.size else None,
            lengthscale_index=state.lengthscale_index if learns_lengthscale else None,
            beta=state.weights if "beta" in self.keep else None,
            shrinkage=shrinkage_factors(design, state) if "shrinkage" in self.keep else None,
        )
