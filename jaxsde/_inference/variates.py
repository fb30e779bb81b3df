"""Exact random variates, written so that XLA fuses and vectorises them.

They are most of a sweep's cost. On a CPU, `jax.random` runs Threefry as a loop, takes float64 logarithms and cosines
one at a time, and draws gamma variates in a scalar loop. Here the same Threefry bits go through polynomials that are
accurate to rounding.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_POOL = 128  # short requests share one block of this many uniforms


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


def log(x: Array) -> Array:
    """log x for positive normal numbers: x = 2ᵉ m with m near 1, and log m = 2 atanh((m - 1)/(m + 1))."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = _horner(s * s, [2 / (2 * k + 1) for k in range(11)])
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + s * series


def _circle(u: Array) -> tuple[Array, Array]:
    """Cosine and sine of the angle 2π(u - 1/2), from the Taylor series at half of it."""
    half = math.pi * (u - 0.5)
    sine = half * _horner(half * half, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
    cosine = _horner(half * half, [(-1) ** k / math.factorial(2 * k) for k in range(11)])
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


class Random:
    """The variates of one step. Each request takes the next stream of the key, so the key is never split."""

    def __init__(self, key: Array, dtype: Any) -> None:
        self._key = key_words(key)
        self._streams = 0  # stream 0 is left to jax.random.split and fold_in
        self._pool: Any = ()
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
        words = threefry(self._key, stream, lax.iota(jnp.uint32, size), unroll=size > _POOL)
        return self._unit_interval(*words).reshape(shape)

    def uniform(self, *shape: int) -> Array:
        size = math.prod(shape)
        if size > _POOL:
            return self._uniform(self._stream(), shape)
        if size > len(self._pool):
            self._pool = self._uniform(self._stream(), (_POOL,))
        taken, self._pool = self._pool[:size], self._pool[size:]
        return taken.reshape(shape)

    def normal(self, *shape: int) -> Array:
        """Box-Muller, with both members of each pair used."""
        size = math.prod(shape)
        pairs = (size + 1) // 2
        radius = jnp.sqrt(-2 * log(self.uniform(pairs)))
        cosine, sine = _circle(self.uniform(pairs))
        return jnp.concatenate([radius * cosine, radius * sine])[:size].reshape(shape)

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
        """Marsaglia and Tsang (2000), on the whole array at once until every entry has been accepted."""
        offset = jnp.asarray(alpha - 1 / 3, self.dtype)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            stream, drawn = carry
            u = self._uniform(stream, (3, *shape))
            z = jnp.sqrt(-2 * log(u[0])) * _circle(u[1])[0]
            t = z * lax.rsqrt(9 * offset)
            valid = t > -1
            t = jnp.where(valid, t, 0)
            excess = t * (3 + t * (3 + t))  # (1 + t)³ - 1, without the cancellation that a large alpha would bring
            log_ratio = 0.5 * z * z + offset * (3 * (log(1 + t) if t.dtype == jnp.float64 else jnp.log1p(t)) - excess)
            accept = valid & (log(u[2]) < log_ratio) & (drawn < 0)
            return stream + 1, jnp.where(accept, offset * (1 + t) ** 3, drawn)

        def pending(carry: tuple[Array, Array]) -> Array:
            return jnp.any(carry[1] < 0) & jnp.all(offset > 0)  # a NaN alpha must end the loop

        return lax.while_loop(pending, attempt, (jnp.asarray(self._stream()), jnp.full(shape, -1, self.dtype)))[1]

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
