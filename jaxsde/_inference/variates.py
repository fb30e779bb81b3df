"""Exact random variates, written so that XLA fuses and vectorises them.

They are most of a sweep's cost. On a CPU, `jax.random` runs its generator, Threefry, as a loop, takes float64
logarithms and cosines one at a time, and draws gamma variates in a scalar loop. Here the same Threefry bits go through
rational functions that are accurate to rounding. Each does its division last, because XLA stores the result of a
division. After a cheaper last operation it would repeat the whole computation, Threefry included, at every use.

The samplers use `Random`, `categorical` and `log`.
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

# Threefry's published constants. Its 20 rounds are five blocks of four, which alternate between two sets of rotations.
_THREEFRY_BLOCKS = 5
_EVEN_ROTATIONS = (13, 15, 26, 6)
_ODD_ROTATIONS = (17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA

# Lambert's continued fraction for tan x, cut short: x P(x²) / Q(x²), with the coefficients in rising order.
_TAN_NUMERATOR: list[float] = [34459425, -4729725, 135135, -990, 1]
_TAN_DENOMINATOR: list[float] = [34459425, -16216200, 945945, -13860, 45]

_FLOAT64_MANTISSA_BITS = 52
_FLOAT64_ONE = 0x3FF << 52  # the bits of 1.0
_FLOAT32_ONE = 0x7F << 23

_ATTEMPT_BITS = 20  # the low bits of a stream's number, which count a rejection sampler's attempts
# The attempts of a rejection sampler with no loop. Each fails under 5% of the time, so all do less often than 2⁻⁵⁶.
_FIXED_ATTEMPTS = 13
_MAX_SHORT_REQUEST = 128  # requests for up to this many uniforms draw on a shared pool
_MAX_SUMMED_SHAPE = 5  # up to this shape, a gamma variate whose shape is a multiple of 1/2 is drawn as a sum
_MAX_SINGLE_ROW = 32  # the most categories that `categorical` takes in one running sum


def key_words(key: Array) -> Array:
    """Return the raw 32-bit words of a JAX key, whether it is typed or of the old style."""
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key


def threefry(key: Array, high: Any, low: Any, *, unroll: bool = False) -> tuple[Array, Array]:
    """Return the two random 32-bit words that a key gives for each 64-bit counter.

    This is Threefry-2x32 with 20 rounds (Salmon et al., 2011).

    Args:
        key: (2,), the key's raw words.
        high: The counters' high words.
        low: Their low words, which broadcast with `high`.
        unroll: Whether to write the rounds out. They then fuse with what uses them, which is fast for long arrays. For
            short ones XLA would compile a copy into every use, so those should take the loop.
    """

    def four_rounds(block: Any, loop_state: Any) -> Any:
        """Mix the two words four times, and then add the block's keys."""
        left, right, (first_key, second_key, third_key) = loop_state
        for even, odd in zip(_EVEN_ROTATIONS, _ODD_ROTATIONS, strict=True):
            if unroll:
                rotation = np.uint32(odd if block % 2 else even)
            else:  # `block` is traced
                rotation = (even + (block & 1) * (odd - even)).astype(jnp.uint32)
            left = left + right
            right = (right << rotation | right >> (np.uint32(32) - rotation)) ^ left
        left = left + second_key
        right = right + (third_key + jnp.asarray(block + 1, jnp.uint32))
        return left, right, (second_key, third_key, first_key)

    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(_KEY_PARITY))
    left, right = jnp.broadcast_arrays(high + keys[0], low + keys[1])
    loop_state: Any = (left, right, keys)
    if unroll:
        for block in range(_THREEFRY_BLOCKS):
            loop_state = four_rounds(block, loop_state)
    else:
        loop_state = lax.fori_loop(np.int32(0), np.int32(_THREEFRY_BLOCKS), four_rounds, loop_state)
    left, right, _ = loop_state
    return left, right


def _horner(x: Array, coefficients: list[float]) -> Array:
    """Evaluate a polynomial at x, from its coefficients in rising order."""
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _log_approximant(order: int) -> tuple[list[float], list[float]]:
    """Return the coefficients of P and Q in Padé's log m ≈ (m - 1) P(m) / Q(m), where Q has degree `order`.

    All of them are positive, so nothing cancels.
    """
    harmonic_numbers = [Fraction(0), *accumulate(Fraction(1, k + 1) for k in range(order))]
    denominator = [math.comb(order, k) ** 2 for k in range(order + 1)]
    differences = [2 * denominator[k] * (harmonic_numbers[order - k] - harmonic_numbers[k]) for k in range(order)]
    numerator = accumulate(differences)
    return list(map(float, numerator)), list(map(float, denominator))


_LOG_NUMERATOR, _LOG_DENOMINATOR = _log_approximant(order=8)


def log(x: Array) -> Array:
    """Return log x, for x that is positive, finite and not subnormal.

    In float64 it writes x = 2ᵉ m with m between √½ and √2, and takes a rational function of m.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> _FLOAT64_MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _FLOAT64_MANTISSA_BITS), jnp.float64)
    log_power_of_two = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2)
    denominator = _horner(mantissa, _LOG_DENOMINATOR)
    return (log_power_of_two * denominator + (mantissa - 1) * _horner(mantissa, _LOG_NUMERATOR)) / denominator


def _on_circle(radius: Array, u: Array) -> tuple[Array, Array]:
    """Return the two coordinates of the point at this radius and the angle 2π(u - 1/2), for u between 0 and 1."""
    quarter_angle = math.pi / 2 * (u - 0.5)
    numerator = quarter_angle * _horner(quarter_angle * quarter_angle, _TAN_NUMERATOR)
    tangent = numerator / _horner(quarter_angle * quarter_angle, _TAN_DENOMINATOR)
    # These are the cosine and the sine of half the angle, each times 1 + tangent².
    cosine = 1 - tangent * tangent
    sine = 2 * tangent
    scale = radius / (1 + tangent * tangent) ** 2
    return scale * (cosine - sine) * (cosine + sine), scale * 2 * sine * cosine


class Random:
    """This object supplies the random variates of one sweep, from one key that is never split.

    A *stream* is the sequence of Threefry's counters that share a high word. Each request takes the next stream, except
    that short requests for uniforms share a pool. So the variates depend on the order of the requests.

    Attributes:
        dtype: The floating-point type of the variates.
    """

    def __init__(self, key: Array, dtype: Any, pool_size: int = _MAX_SHORT_REQUEST) -> None:
        """Start at the key's first stream. `pool_size` is the least number of uniforms that refills the pool."""
        self._key = key_words(key)
        self._streams_used = 0  # stream 0 is left to jax.random.split and fold_in
        self._pool: Any = ()
        self._pool_size = pool_size
        self.dtype = jnp.dtype(dtype)

    def _next_stream(self) -> np.uint32:
        """Reserve a new stream, and return the high word of its counters."""
        self._streams_used += 1
        return np.uint32(self._streams_used << _ATTEMPT_BITS)

    def _to_unit_interval(self, high: Array, low: Array) -> Array:
        """Turn pairs of random words into uniforms, by using their bits as the mantissa of a number in [1, 2)."""
        if self.dtype == jnp.float64:
            bits = high.astype(jnp.uint64) << 20 | low.astype(jnp.uint64) >> 12 | np.uint64(_FLOAT64_ONE)
        else:
            bits = high >> 9 | np.uint32(_FLOAT32_ONE)
        # The shift takes [1, 2) to the midpoints of equal cells of (0, 1), so the result is never 0 or 1.
        return lax.bitcast_convert_type(bits, self.dtype) - (1 - float(jnp.finfo(self.dtype).eps) / 2)

    def _stream_uniforms(self, stream: Any, shape: tuple[int, ...]) -> Array:
        """Return the first uniforms of a stream, in this shape."""
        size = math.prod(shape)
        high, low = threefry(self._key, stream, lax.iota(jnp.uint32, size), unroll=size > _MAX_SHORT_REQUEST)
        return self._to_unit_interval(high, low).reshape(shape)

    def uniform(self, *shape: int) -> Array:
        """Draw an array of uniforms on the open interval (0, 1)."""
        size = math.prod(shape)
        if size > _MAX_SHORT_REQUEST:
            return self._stream_uniforms(self._next_stream(), shape)
        if size > len(self._pool):
            self._pool = self._stream_uniforms(self._next_stream(), (max(size, self._pool_size),))
        uniforms = self._pool[:size]
        self._pool = self._pool[size:]
        return uniforms.reshape(shape)

    def normal(self, *shape: int) -> Array:
        """Draw an array of standard normals by the Box-Muller method, using both members of each pair."""
        size = math.prod(shape)
        num_pairs = (size + 1) // 2
        radius = jnp.sqrt(-2 * log(self.uniform(num_pairs)))
        normals = jnp.concatenate(_on_circle(radius, self.uniform(num_pairs)))
        return normals[:size].reshape(shape)

    def gamma(self, alpha: float | Array, *shape: int) -> Array:
        """Draw an array from Gamma(alpha, 1). A Python number `alpha` may be any positive one; an array must be ≥ 1."""
        if not isinstance(alpha, int | float):
            return self._gamma_by_rejection(alpha, shape)
        if 2 * alpha == int(2 * alpha) and alpha <= _MAX_SUMMED_SHAPE:
            return self._gamma_by_summing(alpha, shape)
        if alpha >= 1:
            return self._gamma_by_rejection(alpha, shape)
        # Gamma(alpha) is Gamma(alpha + 1) times a uniform to the power 1/alpha, which may underflow.
        variates = self._gamma_by_rejection(alpha + 1, shape) * jnp.exp(log(self.uniform(*shape)) / alpha)
        return jnp.maximum(variates, jnp.finfo(self.dtype).tiny)

    def _gamma_by_summing(self, alpha: float, shape: tuple[int, ...]) -> Array:
        """Draw Gamma(alpha, 1) for a multiple of 1/2: a sum of exponentials, plus z²/2 if a half is left over."""
        total: Any = 0.0
        if alpha % 1:
            total = 0.5 * self.normal(*shape) ** 2
        if alpha >= 1:
            product: Any = math.prod(self.uniform(*shape) for _ in range(int(alpha)))
            total = total - log(product)
        return total

    def _gamma_by_rejection(self, alpha: float | Array, shape: tuple[int, ...]) -> Array:
        """Draw Gamma(alpha, 1) for alpha ≥ 1 by the method of Marsaglia and Tsang (2000), on the whole array at once.

        The proposal is d (1 + t)³, with d = alpha - 1/3 and t = z / √(9d) for a standard normal z. Each entry takes its
        first attempt that is accepted.
        """
        d = jnp.asarray(alpha - 1 / 3, self.dtype)
        first_stream = self._next_stream()

        def attempt(stream: Array) -> Array:
            """Return a proposal for every entry, or -1 where it is rejected."""
            uniforms = self._stream_uniforms(stream, (3, *shape))
            z, _ = _on_circle(jnp.sqrt(-2 * log(uniforms[0])), uniforms[1])
            t = z * lax.rsqrt(9 * d)
            is_positive = t > -1
            t = jnp.where(is_positive, t, 0)
            # This is (1 + t)³ - 1, without the cancellation that a large alpha would bring.
            cube_less_one = t * (3 + t * (3 + t))
            half_square = 0.5 * z * z
            log_base = log(1 + t) if t.dtype == jnp.float64 else jnp.log1p(t)
            log_ratio = half_square + d * (3 * log_base - cube_less_one)
            accepted = is_positive & (log(uniforms[2]) < log_ratio)
            return jnp.where(accepted, d * (1 + t) ** 3, -1)

        def retry_rejected(loop_state: tuple[Array, Array]) -> tuple[Array, Array]:
            stream, variates = loop_state
            return stream + 1, jnp.where(variates < 0, attempt(stream), variates)

        def any_rejected(loop_state: tuple[Array, Array]) -> Array:
            _, variates = loop_state
            return jnp.any(variates < 0) & jnp.all(d > 0)  # a NaN alpha must end the loop

        def loop_until_accepted() -> Array:
            """Make attempts one after another, for as long as any entry needs one."""
            start = (jnp.asarray(first_stream), jnp.full(shape, -1, self.dtype))
            return lax.while_loop(any_rejected, retry_rejected, start)[1]

        def attempt_all_at_once() -> Array:
            """Make a fixed number of attempts side by side. An entry whose attempts all fail takes d."""
            attempts = jax.vmap(attempt)(first_stream + jnp.arange(_FIXED_ATTEMPTS, dtype=jnp.uint32))
            first_accepted = jnp.argmax(attempts >= 0, axis=0)
            variates = jnp.take_along_axis(attempts, first_accepted[None], axis=0)[0]
            return jnp.where((variates < 0) & (d > 0), d, variates)

        return by_platform(cpu=loop_until_accepted, accelerator=attempt_all_at_once)

    def inverse_wishart_root(self, df: float | Array, scale_root: Array) -> Array:
        """Draw F such that FFᵀ ~ IW(df, CCᵀ), for each C in `scale_root` (..., d, d).

        F = C A⁻ᵀ for Bartlett's triangle A, which has roots of χ² variates on its diagonal and normals below. The
        substitution is unrolled, since LAPACK would take thousands of tiny matrices one by one.
        """
        *batch, dim, _ = scale_root.shape
        if isinstance(df, int | float):
            half_chi_squares = jnp.stack([self.gamma((df - k) / 2, *batch) for k in range(dim)], axis=-1)
        else:
            half_chi_squares = self.gamma((df - jnp.arange(dim, dtype=self.dtype)) / 2, *batch, dim)
        below_diagonal = iter(self.normal(dim * (dim - 1) // 2, *batch)) if dim > 1 else iter(())
        columns: list[Array] = []
        for k in range(dim):
            column = scale_root[..., k]
            for earlier_column in columns:
                column = column - next(below_diagonal)[..., None] * earlier_column
            columns.append(column * lax.rsqrt(2 * half_chi_squares[..., k, None]))
        return jnp.stack(columns, axis=-1)


def _invert_distribution(u: Array, weights: Array) -> tuple[Array, Array]:
    """Return the index that the uniform `u` picks, and where it falls within that index's weight: a new uniform."""
    cumulative = jnp.sum(np.tri(len(weights), dtype=weights.dtype) * weights[None], axis=1)
    target = u * cumulative[-1]
    index = jnp.sum(cumulative[:-1] < target, dtype=jnp.int32)
    eps = jnp.finfo(weights.dtype).eps
    return index, jnp.clip(1 - (cumulative[index] - target) / weights[index], eps, 1 - eps)


def categorical(u: Array, log_weights: Array) -> Array:
    """Return the index that the uniform `u` picks, with probability proportional to exp(log_weights).

    XLA is slow at one long running sum. So many weights are laid out as a table, and `u` picks a row, then a column.
    """
    size = log_weights.shape[0]
    width = size if size <= _MAX_SINGLE_ROW else math.isqrt(size) + 1
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    table = jnp.pad(weights, (0, -size % width)).reshape(-1, width)
    if width == size:
        return _invert_distribution(u, table[0])[0]
    row, u_within_row = _invert_distribution(u, table.sum(axis=1))
    row_start = row * width
    column, _ = _invert_distribution(u_within_row, table[row])
    return row_start + column
