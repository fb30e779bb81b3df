"""Kernels for a drift that ripples, as in a lattice or a washboard: cos ω(x - x′) under a wide Gaussian envelope.

Each is a few combinations of the features of an ordinary kernel, its *carrier*, so it costs no pass over the data.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_FREQUENCIES = np.array([1.6, 2.1, 2.6, 3.1, 3.7, 4.3, 5.0, 5.8, 6.8, 8.0])  # in radians for each sd of the state
_ENVELOPE = 6.0  # the envelope's lengthscale in sds, wide enough to bridge the gaps between the frequencies
_ENVELOPE_TERMS = 4  # of its power series, which converges fast since the data span little of that lengthscale
_MAX_CARRIED_FREQUENCY = 1.6  # in radians for each lengthscale: the highest that a carrier follows with modest weights
_RIDGE = 1e-4  # keeps those weights modest
_PRIOR_SHARE = 0.2  # the waves' prior weight together, as a share of that of the ordinary kernels


class WaveKernel(NamedTuple):
    """The kernel for one frequency, in terms of its carrier.

    Attributes:
        carrier: The index of the ordinary kernel whose features it combines.
        combinations: (the carrier's rank, count), the coefficients of its features on the carrier's.
        lengthscale: 1 / ω.
        prior_weight: Its weight against the other kernels.
    """

    carrier: int
    combinations: np.ndarray
    lengthscale: float
    prior_weight: float


def wave_kernels(
    positions: np.ndarray, features: list[np.ndarray], lengthscales: np.ndarray, total_weight: float
) -> Iterator[WaveKernel]:
    """Yield the kernel for each frequency, by regressing its features on those of the smoothest carrier that will do.

    Args:
        positions: (n,), values of a scalar state, in standard units.
        features: For each ordinary kernel, its features (n, rank) at the positions.
        lengthscales: The lengthscales of those kernels, in falling order.
        total_weight: The sum of their prior weights.
    """
    scaled = positions[:, None] / _ENVELOPE
    root_factorials = np.sqrt([math.factorial(k) for k in range(_ENVELOPE_TERMS)])
    envelope_features = np.exp(-(scaled**2) / 2) * scaled ** np.arange(_ENVELOPE_TERMS) / root_factorials
    log_spacings = np.gradient(np.log(_FREQUENCIES))  # so that the prior is uniform in log ω
    for frequency, share in zip(_FREQUENCIES, log_spacings / log_spacings.sum(), strict=True):
        carrier = int(np.argmax(lengthscales * frequency <= _MAX_CARRIED_FREQUENCY))
        regressors = features[carrier]
        rank = regressors.shape[1]
        phases = frequency * positions
        targets = np.hstack([envelope_features * np.sin(phases)[:, None], envelope_features * np.cos(phases)[:, None]])
        combinations = np.linalg.solve(regressors.T @ regressors + _RIDGE * np.eye(rank), regressors.T @ targets)
        yield WaveKernel(carrier, combinations[:, :rank], 1 / frequency, _PRIOR_SHARE * total_weight * share)
