"""Joint draws of the drift, the noise and the effects' parameters, under the filter's linearised likelihood.

One sweep draws the three in turn, each given those before it and with those after it integrated out:

1. The drift, by its sampler.
2. The noise, given the drift. A constant σσᵀ has a normal law. A learned one has a sampler of its own, for the part of
   it that is independent of the drift, and the rest is a shift of its level.
3. The effects' parameters, given both, from a normal law that is cut to their priors' ranges.

The later laws depend on a function only through its values at k points of the record, and linearly. The noise's values
are the q parameters that `covariance_root` takes, and the drift's leave out any known part.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jaxsde._inference.truncated import truncated_normal_draws
from jaxsde._model.effects.component import Rescaling
from jaxsde._model.effects.composition import rescaled_values
from jaxsde._model.effects.parameter import EffectValues
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._support.arrays import Array, namespace


class JointDraws(NamedTuple):
    """What goes with some draws of the drift.

    Attributes:
        effect_parameters: Those of each effect, (chain, draw, ...).
        noise: (chain, draw, q), the parameters of a constant σσᵀ, or what is to be added to those of a learned one.
    """

    effect_parameters: EffectValues
    noise: np.ndarray


class EffectPosterior(Protocol):
    """A posterior from which a sweep can be completed."""

    @property
    def points(self) -> np.ndarray:
        """The points (k, s + p) at which it needs the drift and the noise."""

    def draws(self, seed: int, drift: np.ndarray, noise: np.ndarray | None) -> JointDraws:
        """Complete the draws of the drift (chain, draw, k, d), and of any learned noise (chain, draw, k, q)."""


@dataclass(frozen=True, eq=False)
class JointPosterior:
    """The laws of the noise given the drift, and of the effects' p learned parameters given both.

    Attributes:
        parameters: The effects' parameters at the pilot.
        points: (k, s + p), where the functions are taken.
        noise_mean: (q,), the mean of a constant noise, or the shift of a learned one, were the drift 0.
        noise_on_drift: (q, k, d), its slope in the drift.
        noise_root: (q, q), a square root of a constant noise's covariance. It is None for a learned noise.
        mean: (p,), the mean of the parameters' working values before the cut, were both functions 0.
        on_drift: (p, k, d), its slope in the drift.
        on_noise: (p, k, q), its slope in the noise.
        root: (p, p), the lower Cholesky factor of their covariance before the cut.
        box: (2, p), the ends of their ranges.
        volatility: The pilot's mean volatility over the record. The noise here includes it.
        reference_variance: (d,), the σ² at which the pilot's variances hold if they follow the noise, and otherwise 0.
    """

    parameters: EffectParameters
    points: np.ndarray
    noise_mean: np.ndarray
    noise_on_drift: np.ndarray
    noise_root: np.ndarray | None
    mean: np.ndarray
    on_drift: np.ndarray
    on_noise: np.ndarray
    root: np.ndarray
    box: np.ndarray
    volatility: float
    reference_variance: np.ndarray

    def noise_given(self, drift: Array) -> Array:
        """Return the mean of a constant noise, or the shift of a learned one, (..., q), given a drift (..., k, d).

        It can be traced, and keeps the drift's precision.
        """
        xp = namespace(drift)
        slope = self.noise_on_drift.astype(drift.dtype).reshape(len(self.noise_mean), -1)
        shift = xp.tensordot(drift.reshape(*drift.shape[:-2], -1), slope.T, axes=1)
        return shift + xp.broadcast_to(self.noise_mean.astype(drift.dtype), shift.shape)

    def draws(self, seed: int, drift: np.ndarray, noise: np.ndarray | None) -> JointDraws:
        """Complete the draws of the drift (chain, draw, k, d), and of any learned noise (chain, draw, k, q).

        Asking for more chains or draws leaves the first ones as they were.
        """
        num_chains, num_draws, _, dim = drift.shape
        drawn_noise = self.noise_given(drift)
        if self.noise_root is not None:
            generators = (np.random.default_rng([seed, chain, 0]) for chain in range(num_chains))
            normals = np.stack([generator.normal(size=drawn_noise.shape[1:]) for generator in generators])
            drawn_noise = drawn_noise + normals @ self.noise_root.T
        whole_noise = np.broadcast_to(drawn_noise[:, :, None], (*drift.shape[:3], len(self.noise_mean)))
        if noise is not None:
            whole_noise = whole_noise + noise

        means = self.mean + np.tensordot(drift, self.on_drift, ((2, 3), (1, 2)))
        means += np.tensordot(whole_noise, self.on_noise, ((2, 3), (1, 2)))
        vectors = [
            truncated_normal_draws(np.random.default_rng([seed, chain, 1]), means[chain], self.root, self.box)
            for chain in range(num_chains)
        ]

        # A variance that follows the noise is reported as its mean over the record, under each draw's own noise.
        reference_factor = None
        if self.reference_variance.any():
            reference_factor = np.exp(whole_noise[..., :dim]).mean(axis=2) / self.reference_variance
        values = self.parameters.values_at(np.reshape(vectors, (num_chains, num_draws, len(self.mean))))
        rescaling = Rescaling(self.volatility, reference_factor)
        return JointDraws(rescaled_values(self.parameters.effects, values, rescaling), drawn_noise)
