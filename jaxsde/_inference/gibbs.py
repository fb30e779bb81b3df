"""Algorithms 1 and 2 of Ganguly, Mitra and Zhou, at O(m r²) a sweep or less.

β_i ~ N(0, τ² Λ_i). `local` holds the Λ_i: (m,) multiples of the identity, or (m, d, d) roots F_i, Λ_i = F_i F_iᵀ.
With β and the trend integrated out, the observation of `systems` is v̂ ~ N(0, S), S = N + τ² BᵀΛB + Tᵀ diag(s) T.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from jaxsde._inference.linear import above_rounding, cholesky, diagonal, resolved, solve_lower
from jaxsde._inference.moments import Moments, unless_too_wide
from jaxsde._inference.protocol import Info
from jaxsde._inference.systems import Coupled, Observation, System, trace_solve
from jaxsde._inference.variates import Random, categorical, log
from jaxsde._support.arrays import Array
from jaxsde.priors import Horseshoe, Normal, StudentT

_INDICATORS_A_SWEEP = 16


class Design(NamedTuple):
    """Everything that a sweep needs of the data."""

    systems: System  # stacked on a leading axis, one for each candidate lengthscale
    to_coefficients: Array  # (lengthscales, r, m) or (lengthscales, p, m, d): from β to the drift's coefficients
    is_center: Array  # (m,), 0 on the rows that only pad m to a round size
    weight_root: Array  # (d, d), a root of the prior's scale
    increments: Array  # n
    noise_df: Array
    noise_scale: Array  # (d, d)
    trend_variance: Array  # (q,)
    trend_log_odds: Array  # (q,) prior odds of inclusion
    moments: Moments | None = None


class State(NamedTuple):
    weights: Array  # β, (m, d)
    noise_cov: Array  # ςςᵀ, (d, d)
    local: Array
    tau2: Array
    trend: Array  # α, (q,)
    included: Array  # (q,), 1 where a term of the trend is in
    lengthscale_index: Array
    scatter: Array  # (d, d), of the whitened residuals


class Draw(NamedTuple):
    """What is kept of a sweep. None marks what the model lacks, or what was not asked for."""

    coefficients: Array  # (rows, r), of the kernel part
    noise_cov: Array
    scatter: Array
    tau2: Array | None = None
    trend: Array | None = None
    lengthscale_index: Array | None = None
    beta: Array | None = None
    shrinkage: Array | None = None


class Marginal(NamedTuple):
    """S, factorised."""

    factor: Array
    log_density: Array


def marginal(covariance: Array, seen: Observation) -> Marginal:
    """Bordered by v̂, S has the whitened v̂ in the last row of its factor, which saves a solve."""
    row, corner = seen.value[:, None], jnp.full((len(seen.value), 1, 1), jnp.finfo(covariance.dtype).max)
    bordered = cholesky(jnp.block([[covariance, row.swapaxes(1, 2)], [row, corner]]))
    factor, white = bordered[:, :-1, :-1], bordered[:, -1, :-1]
    return Marginal(factor, -jnp.sum(0.5 * white**2 + log(diagonal(factor))))


def times_local(local: Array, vectors: Array, *, root: bool = False) -> Array:
    """Λ_i u_i for each i, or F_i u_i."""
    if local.ndim == 1:
        return (jnp.sqrt(local) if root else local)[:, None] * vectors
    outputs = range(vectors.shape[1])  # written out, since XLA is slow to reduce so short an axis
    if not root:
        vectors = sum(local[:, k] * vectors[:, k, None] for k in outputs)
    return sum(local[:, :, k] * vectors[:, k, None] for k in outputs)


def _trend_covariance(system: System, variance: Array) -> Array:
    return ((system.trend.T * variance[None]) @ system.trend)[None]


def _system(design: Design, index: Array) -> System:
    return jax.tree.map(lambda stack: stack[index] if len(stack) > 1 else stack[0], design.systems)


def unit_covariance(design: Design, system: System, state: State) -> Array:
    """BᵀΛB, the prior covariance of v at τ² = 1."""
    if design.moments is None or isinstance(system, Coupled) or state.local.dtype != jnp.float64:
        return system.prior_covariance(state.local)
    signal = state.tau2 * trace_solve(state.noise_cov, jnp.eye(len(state.noise_cov)))
    quick = system.prior_covariance(state.local, design.moments)
    return unless_too_wide(quick, system.prior_covariance, state.local, signal)


def draw_lengthscale(random: Random, design: Design, state: State) -> Array:
    """ℓ | Λ, τ², ςςᵀ ∝ N(v̂; 0, S): a Metropolis step to a neighbour on a grid with a uniform prior."""

    def log_evidence(index: Array) -> Array:
        system = _system(design, index)
        seen = system.observe(state.noise_cov)
        fixed = seen.covariance + _trend_covariance(system, design.trend_variance * state.included)
        return marginal(fixed + state.tau2 * system.prior_covariance(state.local), seen).log_density + seen.log_scale

    u, current = random.uniform(2), state.lengthscale_index
    proposal = jnp.clip(jnp.where(u[0] < 0.5, current - 1, current + 1), 0, len(design.to_coefficients) - 1)
    evidence = jax.vmap(log_evidence)(jnp.stack([current, proposal]))
    return jnp.where(jnp.log(u[1]) < evidence[1] - evidence[0], proposal, current)


def draw_inclusion(
    random: Random, design: Design, system: System, seen: Observation, state: State, rest: Array
) -> Array:
    """γ_j | γ_-j, Λ, τ², ςςᵀ for a run of terms: the odds are the prior's times the ratio of the two N(v̂; 0, S)."""
    terms = len(design.trend_variance)
    size = min(terms, _INDICATORS_A_SWEEP)
    u = random.uniform(size + 1)
    chosen = (jnp.floor(u[-1] * terms).astype(jnp.int32) + jnp.arange(size, dtype=jnp.int32)) % terms
    others = state.included.at[chosen].set(0)
    factor = cholesky(rest + _trend_covariance(system, design.trend_variance * others))[0]
    columns = solve_lower(factor, system.trend[chosen].T) * jnp.sqrt(design.trend_variance[chosen])[None]
    gram, moment = columns.T @ columns, solve_lower(factor, seen.value[0]) @ columns

    def log_evidence(on: Array) -> Array:
        small = cholesky(jnp.eye(size, dtype=on.dtype) + gram * jnp.outer(on, on))
        return jnp.sum(0.5 * solve_lower(small, moment * on) ** 2 - jnp.log(diagonal(small)))

    def update(j: Array, on: Array) -> Array:
        out, within = jax.vmap(log_evidence)(jnp.stack([on.at[j].set(0), on.at[j].set(1)]))
        chance = jax.nn.sigmoid(within - out + design.trend_log_odds[chosen[j]])
        return on.at[j].set((u[j] < chance).astype(on.dtype))

    return others.at[chosen].set(lax.fori_loop(0, size, update, state.included[chosen]))


def draw_tau2(
    random: Random, prior: Horseshoe, seen: Observation, fixed: Array, unit: Array, tau2: Array
) -> tuple[Array, Array]:
    """τ² | Λ, ςςᵀ ∝ N(v̂; 0, S) F(τ²). Returns τ² and the factor of its S.

    β is integrated out (Johndrow, Orenstein and Bhattacharya, 2020), since given β the chain hardly moves. The present
    log τ² takes a random place in a comb of values, and a Metropolised Gibbs step (Liu, 1996) picks another tooth.
    """
    teeth = 4 if fixed.shape[-1] <= 128 else 2
    u = random.uniform(4)
    present = jnp.floor(u[0] * teeth).astype(jnp.int32)
    offsets = jnp.arange(teeth, dtype=jnp.int32) - present
    comb = tau2 * jnp.exp((0.5 + u[1]) * offsets.astype(tau2.dtype))
    each = jax.vmap(lambda value: marginal(fixed + value * unit, seen))(comb)
    tail, peak = prior.global_tail, prior.global_peak
    target = each.log_density - tail * jnp.log(comb) - (tail + peak) * jnp.log(prior.global_rate + 1 / comb)
    others = jnp.where(offsets == 0, -jnp.inf, target)
    proposal = categorical(u[2], others)
    back = jnp.where(offsets == offsets[proposal], -jnp.inf, target)
    choice = jnp.where(jnp.log(u[3]) < logsumexp(others) - logsumexp(back), proposal, present)
    return comb[choice], each.factor[choice]


def draw_weights(
    random: Random, system: System, seen: Observation, factor: Array, state: State, trend_variance: Array
) -> tuple[Array, Array, Array]:
    """β, α | rest, and the v that they give (Bhattacharya, Chakraborty and Mallick, 2016).

    With (β₀, α₀) from the prior and ε ~ N(0, N): β = β₀ + τ² Λ B S⁻¹ (v̂ - Bᵀβ₀ - Tᵀα₀ - ε), and α likewise.
    """
    sizes = state.weights.size, seen.value.size, trend_variance.size
    normals = jnp.split(random.normal(sum(sizes)), [sizes[0], sizes[0] + sizes[1]])
    weights = jnp.sqrt(state.tau2) * times_local(state.local, normals[0].reshape(state.weights.shape), root=True)
    trend = jnp.sqrt(trend_variance) * normals[2]
    white = normals[1].reshape(seen.value.shape)
    error = seen.root * white if seen.root.ndim == 2 else (seen.root @ white[..., None])[..., 0]
    gap = seen.value - error - system.forward(weights, seen)
    if sizes[2]:
        gap = gap - (trend @ system.trend)[None]
    dual = solve_lower(factor, solve_lower(factor, gap), transpose=True)
    weights = weights + state.tau2 * times_local(state.local, system.backward(dual, seen))
    if sizes[2]:
        trend = trend + trend_variance * (system.trend @ dual[0])
    # S dual = gap gives v without another pass over the weights.
    return weights, trend, seen.value - error - jnp.sum(seen.covariance * dual[:, None, :], axis=2)


def draw_noise(random: Random, design: Design, scatter: Array) -> Array:
    """ςςᵀ | β ~ IW(df + n, V + Σ_k σ₀⁻¹ (ΔX_k - b Δ)(ΔX_k - b Δ)ᵀ σ₀⁻ᵀ / Δ), with b and σ₀ at the left end."""
    scale = design.noise_scale + scatter
    root = random.inverse_wishart_root(
        design.noise_df + design.increments, cholesky(scale) if len(scale) > 1 else jnp.sqrt(scale)
    )
    return root @ root.T


def draw_t_scales(random: Random, prior: StudentT, scale_root: Array, weights: Array, local: Array) -> Array:
    """Λ_i | β_i ~ IW(ν + d, U + β_i β_iᵀ), or in the scalar variant λ_i ~ IG((ν + d)/2, (1 + β_iᵀ U⁻¹ β_i)/2)."""
    count, dim = weights.shape
    white = weights @ jnp.linalg.inv(scale_root).T if local.ndim > 1 else weights / scale_root[0, 0]
    square = jnp.sum(white**2, axis=1)
    if prior.scalar or dim == 1:
        scales = (1 + square) / (2 * random.gamma((prior.df + dim) / 2, count))
        return scales * scale_root[0, 0] ** 2 if local.ndim == 1 else jnp.sqrt(scales)[:, None, None] * scale_root[None]
    # With U = CCᵀ and u = C⁻¹β, a root of U + ββᵀ is C + β uᵀ / (1 + √(1 + uᵀu)).
    root = scale_root[None] + weights[:, :, None] * (white / (1 + jnp.sqrt(1 + square))[:, None])[:, None, :]
    return random.inverse_wishart_root(prior.df + dim, root)


def draw_horseshoe_scales(random: Random, prior: Horseshoe, weights: Array, local: Array, tau2: Array) -> Array:
    """θ_i | λ_i ~ Gamma(α + a, b + 1/λ_i), then λ_i | β_i, τ², θ_i ~ IG(α + d/2, θ_i + β_iᵀβ_i / 2τ²)."""
    count, dim = weights.shape
    theta = random.gamma(prior.local_tail + prior.local_peak, count) * local / (prior.local_rate * local + 1)
    return (theta + jnp.sum(weights**2, axis=1) * (0.5 / tau2)) / random.gamma(prior.local_tail + dim / 2, count)


def shrinkage(design: Design, state: State) -> Array:
    """(m, d): the diagonal of (I + Δ ς⁻² η KᵀK)⁻¹ = I - η B S⁻¹ Bᵀ, where η = τ² Λ. Near 1, a weight is shrunk away."""
    system = _system(design, state.lengthscale_index)
    seen = system.observe(state.noise_cov)
    fixed = seen.covariance + _trend_covariance(system, design.trend_variance * state.included)
    factor = cholesky(fixed + state.tau2 * system.prior_covariance(state.local))

    def part(direction: Array) -> Array:
        column = system.backward(solve_lower(factor, direction.reshape(seen.value.shape), transpose=True), seen)
        return column * times_local(state.local, column)

    return 1 - state.tau2 * jnp.sum(jax.vmap(part)(jnp.eye(seen.value.size, dtype=factor.dtype)), axis=0)


@dataclass(frozen=True)
class Gibbs:
    """The sampler for one prior. It holds no arrays, so compiled code is shared between data sets."""

    prior: Normal | StudentT | Horseshoe
    sparse_trend: bool = False
    keep: tuple[str, ...] = ()  # "beta" and "shrinkage" take m·d numbers a draw, so they are recorded on request
    brief: ClassVar[bool] = False

    def step(self, key: Array, design: Design, state: State) -> tuple[State, Info]:
        random, before = Random(key, state.tau2.dtype, pool=8), state
        if len(design.to_coefficients) > 1:
            state = state._replace(lengthscale_index=draw_lengthscale(random, design, state))
        system = _system(design, state.lengthscale_index)
        seen = system.observe(state.noise_cov)
        unit = unit_covariance(design, system, state)

        if self.sparse_trend:
            rest = seen.covariance + state.tau2 * unit
            state = state._replace(included=draw_inclusion(random, design, system, seen, state, rest))
        trend_variance = design.trend_variance * state.included
        fixed = seen.covariance + _trend_covariance(system, trend_variance) if state.trend.size else seen.covariance

        if isinstance(self.prior, Horseshoe):
            tau2, factor = draw_tau2(random, self.prior, seen, fixed, unit, state.tau2)
            state = state._replace(tau2=tau2)
        else:
            factor = cholesky(fixed + unit)

        weights, trend, fitted = draw_weights(random, system, seen, factor, state, trend_variance)
        scatter = system.scatter(fitted, seen)
        state = state._replace(
            weights=weights * design.is_center[:, None],
            trend=trend,
            scatter=scatter,
            noise_cov=draw_noise(random, design, scatter),
        )
        noise_shows = above_rounding(diagonal(seen.covariance), jnp.sum(factor**2, axis=-1) + seen.value**2)
        held = resolved(factor) & noise_shows & jnp.isfinite(jnp.sum(state.noise_cov))
        if factor.dtype == jnp.float32:
            # A heavy-tailed Λ_i outruns float32 now and then. Such a sweep draws only the Λ_i afresh.
            state = jax.tree.map(lambda new, old: jnp.where(held, new, old), state, before)

        local = state.local
        if isinstance(self.prior, Horseshoe):
            local = draw_horseshoe_scales(random, self.prior, state.weights, local, state.tau2)
            local = jnp.where(design.is_center > 0, local, 1)
        elif isinstance(self.prior, StudentT):
            local = draw_t_scales(random, self.prior, design.weight_root, state.weights, local)
        return state._replace(local=local), Info(held)

    def init(self, key: Array, design: Design, start: State) -> State:
        """`start` with its scales scattered, so that chains begin apart."""
        spread = jnp.exp(4 * Random(key, start.tau2.dtype).uniform(3) - 2)
        if isinstance(self.prior, Horseshoe):
            start = start._replace(tau2=start.tau2 * spread[0] ** 2)
        elif isinstance(self.prior, StudentT):
            start = start._replace(local=start.local * spread[1])
        return start._replace(noise_cov=start.noise_cov * spread[2])

    def log_likelihood(self, design: Design, state: State) -> Array:
        """Up to a term in the data alone."""
        system, blank = _system(design, state.lengthscale_index), jnp.zeros(0)
        unrotated = Observation(blank, blank, blank, blank, jnp.eye(len(state.noise_cov), dtype=state.noise_cov.dtype))
        fitted = system.forward(state.weights, unrotated) + (state.trend @ system.trend)[None]
        misfit = jnp.trace(jnp.linalg.solve(state.noise_cov, system.scatter(fitted, unrotated)))
        return -0.5 * (design.increments * jnp.linalg.slogdet(state.noise_cov)[1] + misfit)

    def record(self, design: Design, state: State) -> Draw:
        """A draw: the drift is r·d numbers, whatever m is."""
        basis = design.to_coefficients[state.lengthscale_index if len(design.to_coefficients) > 1 else 0]
        coefficients = (basis @ state.weights).T if basis.ndim == 2 else jnp.tensordot(basis, state.weights)[None]
        return Draw(
            coefficients,
            state.noise_cov,
            state.scatter,
            tau2=state.tau2 if isinstance(self.prior, Horseshoe) else None,
            trend=state.trend if state.trend.size else None,
            lengthscale_index=state.lengthscale_index if len(design.to_coefficients) > 1 else None,
            beta=state.weights if "beta" in self.keep else None,
            shrinkage=shrinkage(design, state) if "shrinkage" in self.keep else None,
        )
