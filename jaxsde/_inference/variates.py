"""Exact random variates, written so that XLA fuses and vectorises them.

They are most of a sweep's cost. On a CPU, `jax.random` runs Threefry as a loop, takes float64 logarithms and cosines
one at a time, and draws gamma variates in a scalar loop. Here the same Threefry bits go through rational functions
that are accurate to rounding. Each ends on its division, because XLA stores a quotient, while it would compute anything
cheaper again for every use, Threefry and all.
"""

import math
from fractions import Fraction
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsde._support.platforms import by_platform

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_TRIES = 13  # of a rejection sampler with no loop. Each fails under 5% of the time, so all do less often than 2⁻⁵⁶
_SHORT = 128  # requests for up to this many uniforms draw on a shared pool


def key_words(key: Array) -> Array:
    """The raw words of a typed or an old-style JAX key."""
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key


def threefry(key: Array, high: Any, low: Any, *, unroll: bool = False) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011): the 64 bits that a key gives for a 64-bit counter.

    Unrolled, it fuses with what uses it, which is fast for long arrays. For short ones XLA would compile a copy into
    every use, so they take a loop.
    """

    def four_rounds(block: Any, carry: Any) -> Any:
        left, right, (first, second, third) = carry
        for even, odd in zip(*_ROTATIONS, strict=True):
            bits = (
                np.uint32((even, odd)[block % 2]) if unroll else (even + (block & 1) * (odd - even)).astype(jnp.uint32)
            )
            left = left + right
            right = (right << bits | right >> (np.uint32(32) - bits)) ^ left
        return left + second, right + (third + jnp.asarray(block + 1, jnp.uint32)), (second, third, first)

    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    carry: Any = (*jnp.broadcast_arrays(high + keys[0], low + keys[1]), keys)
    if not unroll:
        return lax.fori_loop(np.int32(0), np.int32(5), four_rounds, carry)[:2]
    for block in range(5):
        carry = four_rounds(block, carry)
    return carry[0], carry[1]


def _horner(x: Array, coefficients: list[float]) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log_approximant(order: int) -> tuple[list[float], list[float]]:
    """P and Q of Padé's log m ≈ (m - 1) P(m) / Q(m). All their coefficients are positive, so nothing cancels."""
    harmonic = [Fraction(0), *accumulate(Fraction(1, k + 1) for k in range(order))]
    below = [math.comb(order, k) ** 2 for k in range(order + 1)]
    above = accumulate(2 * below[k] * (harmonic[order - k] - harmonic[k]) for k in range(order))
    return list(map(float, above)), list(map(float, below))


_LOG_ABOVE, _LOG_BELOW = _log_approximant(8)


def log(x: Array) -> Array:
    """log x for positive normal numbers, as x = 2ᵉ m with m near 1."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    whole, below = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2), _horner(mantissa, _LOG_BELOW)
    return (whole * below + (mantissa - 1) * _horner(mantissa, _LOG_ABOVE)) / below


def _on_circle(radius: Array, u: Array) -> tuple[Array, Array]:
    """The point at the angle 2π(u - 1/2), from Lambert's continued fraction for the tangent of a quarter of it."""
    x = math.pi / 2 * (u - 0.5)
    t = x * _horner(x * x, [34459425, -4729725, 135135, -990, 1])
    t = t / _horner(x * x, [34459425, -16216200, 945945, -13860, 45])
    cosine, sine, scale = 1 - t * t, 2 * t, radius / (1 + t * t) ** 2
    return scale * (cosine - sine) * (cosine + sine), scale * 2 * sine * cosine


class Random:
    """The variates of one step. Each request takes the next stream of the key, so the key is never split."""

    def __init__(self, key: Array, dtype: Any, pool: int = _SHORT) -> None:
        self._key = key_words(key)
        self._streams = 0  # stream 0 is left to jax.random.split and fold_in
        self._pool: Any = ()
        self._pool_size = pool
        self.dtype = jnp.dtype(dtype)

    def _stream(self) -> np.uint32:
        self._streams += 1
        return np.uint32(self._streams << 20)  # the low bits count a rejection sampler's attempts

    def _unit_interval(self, high: Array, low: Array) -> Array:
        if self.dtype == jnp.float64:
            bits = high.astype(jnp.uint64) << 20 | low.astype(jnp.uint64) >> 12 | np.uint64(0x3FF << 52)
        else:
            bits = high >> 9 | np.uint32(0x7F << 23)
        # From [1, 2) to the midpoints of equal cells of (0, 1), so never 0 or 1.
        return lax.bitcast_convert_type(bits, self.dtype) - (1 - float(jnp.finfo(self.dtype).eps) / 2)

    def _uniform(self, stream: Any, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        words = threefry(self._key, stream, lax.iota(jnp.uint32, size), unroll=size > _SHORT)
        return self._unit_interval(*words).reshape(shape)

    def uniform(self, *shape: int) -> Array:
        size = math.prod(shape)
        if size > _SHORT:
            return self._uniform(self._stream(), shape)
        if size > len(self._pool):
            self._pool = self._uniform(self._stream(), (max(size, self._pool_size),))
        taken, self._pool = self._pool[:size], self._pool[size:]
        return taken.reshape(shape)

    def normal(self, *shape: int) -> Array:
        """Box-Muller, with both members of each pair used."""
        size = math.prod(shape)
        pairs = (size + 1) // 2
        radius = jnp.sqrt(-2 * log(self.uniform(pairs)))
        return jnp.concatenate(_on_circle(radius, self.uniform(pairs)))[:size].reshape(shape)

    def gamma(self, alpha: float | Array, *shape: int) -> Array:
        """Gamma(alpha, 1). A Python number may have any positive value; an array must be at least 1."""
        if not isinstance(alpha, int | float):
            return self._rejection(alpha, shape)
        if 2 * alpha != int(2 * alpha) or alpha > 5:
            if alpha >= 1:
                return self._rejection(alpha, shape)
            boosted = self._rejection(alpha + 1, shape) * jnp.exp(log(self.uniform(*shape)) / alpha)
            return jnp.maximum(boosted, jnp.finfo(self.dtype).tiny)
        # A sum of exponentials, and half a squared normal for the odd half.
        total: Any = 0.5 * self.normal(*shape) ** 2 if alpha % 1 else 0.0
        if alpha >= 1:
            total = total - log(math.prod(self.uniform(*shape) for _ in range(int(alpha))))  # type: ignore[arg-type]
        return total

    def _rejection(self, alpha: float | Array, shape: tuple[int, ...]) -> Array:
        """Marsaglia and Tsang (2000), on the whole array at once. Each entry takes its first try that is accepted."""
        offset, first = jnp.asarray(alpha - 1 / 3, self.dtype), self._stream()

        def attempt(stream: Array) -> Array:
            """-1 where it is rejected."""
            u = self._uniform(stream, (3, *shape))
            z = _on_circle(jnp.sqrt(-2 * log(u[0])), u[1])[0]
            t = z * lax.rsqrt(9 * offset)
            valid = t > -1
            t = jnp.where(valid, t, 0)
            excess = t * (3 + t * (3 + t))  # (1 + t)³ - 1, without the cancellation that a large alpha would bring
            log_ratio = 0.5 * z * z + offset * (3 * (log(1 + t) if t.dtype == jnp.float64 else jnp.log1p(t)) - excess)
            return jnp.where(valid & (log(u[2]) < log_ratio), offset * (1 + t) ** 3, -1)

        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + 1, jnp.where(carry[1] < 0, attempt(carry[0]), carry[1])

        def pending(carry: tuple[Array, Array]) -> Array:
            return jnp.any(carry[1] < 0) & jnp.all(offset > 0)  # a NaN alpha must end the loop

        def in_turn() -> Array:
            return lax.while_loop(pending, again, (jnp.asarray(first), jnp.full(shape, -1, self.dtype)))[1]

        def at_once() -> Array:
            tries = jax.vmap(attempt)(first + jnp.arange(_TRIES, dtype=jnp.uint32))
            drawn = jnp.take_along_axis(tries, jnp.argmax(tries >= 0, axis=0)[None], axis=0)[0]
            return jnp.where((drawn < 0) & (offset > 0), offset, drawn)

        return by_platform(cpu=in_turn, accelerator=at_once)

    def inverse_wishart_root(self, df: float | Array, scale_root: Array) -> Array:
        """F with FFᵀ ~ IW(df, CCᵀ), for each C in `scale_root` (..., d, d).

        F = C A⁻ᵀ for Bartlett's triangle A. The substitution is unrolled: LAPACK would take thousands of tiny matrices
        one by one.
        """
        *batch, dim, _ = scale_root.shape
        if isinstance(df, int | float):
            halves = jnp.stack([self.gamma((df - k) / 2, *batch) for k in range(dim)], axis=-1)
        else:
            halves = self.gamma((df - jnp.arange(dim, dtype=self.dtype)) / 2, *batch, dim)
        below = iter(self.normal(dim * (dim - 1) // 2, *batch)) if dim > 1 else iter(())
        columns: list[Array] = []
        for k in range(dim):
            column = scale_root[..., k]
            for earlier in columns:
                column = column - next(below)[..., None] * earlier
            columns.append(column * lax.rsqrt(2 * halves[..., k, None]))
        return jnp.stack(columns, axis=-1)


def categorical(u: Array, log_weights: Array) -> Array:
    """The index that the uniform `u` picks. Two short running sums stand in for one long one, which XLA does slowly."""
    size = log_weights.shape[0]
    width = size if size <= 32 else math.isqrt(size) + 1
    weights = jnp.pad(jnp.exp(log_weights - jnp.max(log_weights)), (0, -size % width)).reshape(-1, width)

    def pick(fraction: Array, masses: Array) -> tuple[Array, Array]:
        running = jnp.sum(np.tri(len(masses), dtype=masses.dtype) * masses[None], axis=1)
        target = fraction * running[-1]
        index = jnp.sum(running[:-1] < target, dtype=jnp.int32)
        eps = jnp.finfo(masses.dtype).eps
        return index, jnp.clip(1 - (running[index] - target) / masses[index], eps, 1 - eps)

    if width == size:
        return pick(u, weights[0])[0]
    row, rest = pick(u, weights.sum(axis=1))
    return row * width + pick(rest, weights[row])[0]
