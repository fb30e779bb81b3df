"""Kernels for a drift that ripples, as in a lattice or a washboard: cos ω(x - x′) under a wide envelope.

Each is a few combinations of the features of a plain kernel, its *carrier*, so it costs no pass over the data.
"""

import math
from collections.abc import Iterator

import numpy as np

_FREQUENCIES = np.array([1.6, 2.1, 2.6, 3.1, 3.7, 4.3, 5.0, 5.8, 6.8, 8.0])  # in radians for each sd
_ENVELOPE, _ORDERS = 6.0, 4  # its lengthscale in sds, wide enough to bridge the frequencies; terms of its series
_REACH = 1.6  # the highest frequency, in radians for each lengthscale, that a carrier follows with modest weights
_SHARE = 0.2  # of the prior weight of the plain kernels


def waves(
    places: np.ndarray, features: list[np.ndarray], lengths: np.ndarray, weight: float
) -> Iterator[tuple[int, np.ndarray, float, float]]:
    """Each as its carrier, the combinations, a lengthscale and a prior weight.

    `features` are those of kernels with falling `lengths` and a total prior `weight`, at `places`.
    """
    scaled = places[:, None] / _ENVELOPE
    envelope = (
        np.exp(-(scaled**2) / 2) * scaled ** np.arange(_ORDERS) / np.sqrt([math.factorial(k) for k in range(_ORDERS)])
    )
    shares = np.gradient(np.log(_FREQUENCIES))
    for frequency, share in zip(_FREQUENCIES, shares / shares.sum(), strict=True):
        carrier = int(np.argmax(lengths * frequency <= _REACH))
        own = features[carrier]
        wanted = np.hstack([envelope * turn(frequency * places)[:, None] for turn in (np.sin, np.cos)])
        combinations = np.linalg.solve(own.T @ own + 1e-4 * np.eye(own.shape[1]), own.T @ wanted)
        yield carrier, combinations[:, : own.shape[1]], 1 / frequency, _SHARE * weight * share
