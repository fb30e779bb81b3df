"""The law of the noise given the drift under a filter, as functions that can be traced.

`fit` completes its sweeps with this law once the chains have run. A loop of the user's completes each sweep in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsde._functions.noise_field import covariance_parameters, covariance_root
from jaxsde._inference.joint import JointPosterior
from jaxsde._inference.loss import gaussian_log_density
from jaxsde._planning.plan import Plan
from jaxsde._support.arrays import transposed


class CovarianceLaw(NamedTuple):
    """The law of a (d, d) covariance whose q parameters, as `covariance_root` takes them, are normal.

    Attributes:
        mean: (q,), the mean of the parameters.
        root: (q, q), a square root of their covariance.
    """

    mean: Array
    root: Array

    def draw(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Draw covariances, (*shape, d, d)."""
        normals = jax.random.normal(key, (*shape, len(self.mean)), self.mean.dtype)
        factor = covariance_root(jnp.broadcast_to(self.mean, normals.shape) + normals @ self.root.T)
        return factor @ transposed(factor)

    def log_density(self, covariance: Array) -> Array:
        """Return the log density of a covariance's distinct entries, which is how a Wishart density is taken too.

        The Jacobian of those entries in the parameters is Π_i v_i^((d + 1)/2) Π_{i>j} (1 - z_ij²)^((d - j)/2), for the
        variances v and the partial correlations z, with j counted from 0 (Lewandowski, Kurowicka and Joe, 2009).
        """
        dim = len(covariance)
        parameters = covariance_parameters(covariance)
        _, columns = np.tril_indices(dim, -1)
        of_variances = (dim + 1) / 2 * jnp.sum(parameters[:dim])
        of_correlations = -jnp.sum((dim - columns).astype(parameters.dtype) * jnp.log(jnp.cosh(parameters[dim:])))
        normal = gaussian_log_density((parameters - self.mean)[None], self.root[None])[0]
        return normal - of_variances - of_correlations


class NoiseGivenDrift(NamedTuple):
    """The noise's part of a filter's posterior, as a function of the drift's coefficients (outputs, Q) on its basis.

    Attributes:
        posterior: The posterior.
        features: The drift's basis at the posterior's k points: (k, Q), or (k, d, Q) if its functions are vectors.
    """

    posterior: JointPosterior
    features: np.ndarray

    @classmethod
    def of(cls, plan: Plan) -> "NoiseGivenDrift | None":
        """Return the law that a plan holds, or None if it has no filter."""
        posterior = plan.effect_posterior
        if posterior is None:
            return None
        assert isinstance(posterior, JointPosterior)
        return cls(posterior, plan.drift.decoder.basis(posterior.points))

    def mean(self, coefficients: Array) -> Array:
        """Return the mean (q,) of a parametric noise's parameters, or the shift of a learned noise's."""
        drift = jnp.asarray(self.features, coefficients.dtype) @ coefficients.T
        return self.posterior.noise_given(drift.reshape(len(self.features), -1))

    def law(self, coefficients: Array) -> CovarianceLaw:
        """Return the law of a parametric noise's ςςᵀ."""
        return CovarianceLaw(self.mean(coefficients), jnp.asarray(self.posterior.noise_root, coefficients.dtype))
