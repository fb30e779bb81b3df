"""Fractional noise as white noise through a linear filter of a few poles, which makes it Markov.

Time is counted here in steps of the record. The filter's transfer function is a multiple of Π (s + zero) / (s + pole).
Its poles are fixed, and evenly spaced in the logarithm. With a zero at a fixed ratio to each, its gain falls or rises
as a power of the frequency (Oustaloup et al., 2000). The zeros are then tuned, so that the sums of the noise over whole
steps have as nearly as possible the spectrum of fractional Gaussian noise. At H = 1/2 they cancel the poles.
"""

from functools import cache

import numpy as np
from scipy.special import gamma, zeta

from jaxsde._model.effects.form import SHORTEST_FORCE, FractionalNoise
from jaxsde._support.arrays import Array, namespace

LOWEST_HURST, HIGHEST_HURST = 0.05, 0.97
_NUM_POLES = 4  # each adds a coordinate to the state for every column
_POLE_RATIO = 8.0
POLES = _POLE_RATIO ** -np.arange(_NUM_POLES) / SHORTEST_FORCE

# The spectra are compared at these frequencies. The lowest is about that of a record of some thousands of steps.
_FREQUENCIES = np.geomspace(2e-3, np.pi, 120)
# The likelihood weighs all frequencies alike. This much more weight on each octave keeps the slow ones in line too.
_WEIGHT_PER_OCTAVE = 0.02
_PULL = 0.03  # toward the untuned zeros, which settles any that the spectrum hardly depends on
_NUM_TUNED, _DEGREE = (
    12,
    5,
)  # the values of H at which the zeros are tuned, and the degree of the polynomial through them
_TUNING_STEPS = 12


def exact_spectrum(hurst: float, frequencies: np.ndarray) -> np.ndarray:
    """Return Σ γ(k) cos(kω), for the autocovariance γ of fractional Gaussian noise of variance 1."""
    power, turns = 2 * hurst + 1, frequencies / (2 * np.pi)
    aliases = (zeta(power, turns) + zeta(power, 1 - turns)) / (2 * np.pi) ** power
    return 2 * np.sin(np.pi * hurst) * gamma(power) * (1 - np.cos(frequencies)) * aliases


def _weights(zeros: list[Array]) -> list[Array]:
    """Return the w for which Π (s + zero) / (s + pole) = 1 + Σ w / (s + pole)."""
    weights = []
    for k, pole in enumerate(POLES.tolist()):
        weight = 1 / float(np.prod(np.delete(POLES, k) - pole))
        for zero in zeros:
            weight = weight * (zero - pole)
        weights.append(weight)
    return weights


def _amplitudes(weights: list[Array]) -> list[Array]:
    """Return the a for which the filtered noise has the autocovariance δ(t) + Σ a exp(-pole |t|)."""
    poles = POLES.tolist()
    return [
        weight * (1 + sum(other / (pole + other_pole) for other, other_pole in zip(weights, poles, strict=True)))
        for weight, pole in zip(weights, poles, strict=True)
    ]


def _step_variance(amplitudes: list[Array]) -> Array:
    """Return the variance of the filtered noise's sum over one step."""
    shares = 2 * (POLES + np.expm1(-POLES)) / POLES**2
    return 1 + sum(amplitude * share for amplitude, share in zip(amplitudes, shares.tolist(), strict=True))


def _spectrum(zeros: np.ndarray) -> np.ndarray:
    """Return what `exact_spectrum` does at `_FREQUENCIES`, for the filter with these zeros."""
    amplitudes = _amplitudes(_weights(list(zeros)))
    turned = np.exp(1j * _FREQUENCIES[:, None] - POLES)
    beyond_lag_zero = 4 * (np.cosh(POLES) - 1) / POLES**2 * (turned / (1 - turned)).real
    return 1 + beyond_lag_zero @ np.array(amplitudes) / _step_variance(amplitudes)


def _tuned_log_ratios(hurst: float) -> np.ndarray:
    """Return the logarithm of each zero over its pole, by Gauss-Newton on the logarithm of the spectrum."""
    untuned = np.full(_NUM_POLES, (hurst - 0.5) * np.log(_POLE_RATIO))
    root_weights = np.sqrt(_FREQUENCIES + _WEIGHT_PER_OCTAVE)
    exact = exact_spectrum(hurst, _FREQUENCIES)

    def errors(log_ratios: np.ndarray) -> np.ndarray:
        """Return the vector whose squared length is to be least."""
        of_spectrum = root_weights * np.log(_spectrum(POLES * np.exp(log_ratios)) / exact)
        return np.append(of_spectrum, _PULL * (log_ratios - untuned))

    log_ratios = untuned
    for _ in range(_TUNING_STEPS):
        here = errors(log_ratios)
        jacobian = np.column_stack([errors(log_ratios + nudge) - here for nudge in 1e-5 * np.eye(_NUM_POLES)]) / 1e-5
        log_ratios = log_ratios - np.clip(np.linalg.lstsq(jacobian, here)[0], -0.5, 0.5)
    return log_ratios


@cache
def _polynomials() -> list[list[float]]:
    """Return, for each zero, the coefficients of its log ratio in the powers of H - 1/2 from the first up."""
    hursts = np.linspace(LOWEST_HURST, HIGHEST_HURST, _NUM_TUNED)
    powers = (hursts[:, None] - 0.5) ** np.arange(1, _DEGREE + 1)
    return np.linalg.lstsq(powers, np.array([_tuned_log_ratios(hurst) for hurst in hursts]))[0].T.tolist()


def fractional_noise(hurst: Array) -> FractionalNoise:
    """Return the noise that has these Hurst exponents, (d,). They may be traced, and may have further axes."""
    xp = namespace(hurst)
    log_ratios = [sum(c * (hurst - 0.5) ** k for k, c in enumerate(polynomial, 1)) for polynomial in _polynomials()]
    weights = _weights([pole * xp.exp(ratio) for pole, ratio in zip(POLES.tolist(), log_ratios, strict=True)])
    white = _step_variance(_amplitudes(weights)) ** -0.5
    return FractionalNoise(hurst, white, white * xp.stack(weights))
