"""This module starts the Gibbs sampler's chains at given kernel weights β.

A sweep draws β first, and so would forget them. They count through the weights' local variances, which are widened
where a weight is large.
"""

import numpy as np

from jaxsde._functions.noise_field import NoiseField, ShapedNoise
from jaxsde._inference.gibbs import Gibbs, State
from jaxsde._inference.protocol import Job
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan
from jaxsde._support.arrays import Array, namespace
from jaxsde._support.errors import InputError
from jaxsde.priors import Horseshoe, StudentT


def at_weights(job: Job, state: State, weights: Array) -> State:
    """Return the state with these weights, (m, d), and with local variances that are wide enough for them."""
    xp = namespace(state, weights)
    local = state.local
    if isinstance(job.sampler, Gibbs) and isinstance(job.sampler.prior, Horseshoe | StudentT):
        prior_variance = state.tau2 * float(np.mean(np.diag(job.design.weight_root) ** 2))
        variance_factor = 1 + xp.mean(weights**2, axis=1) / prior_variance
        # `local` holds variances, (m,), or the roots of covariance matrices, (m, d, d).
        local = local * (variance_factor if local.ndim == 1 else xp.sqrt(variance_factor)[:, None, None])
    return state._replace(weights=weights, local=local)


def started_from(plan: Plan, centers: np.ndarray | None, weights: np.ndarray, noise: NoiseField) -> Plan:
    """Return the plan with its chains starting at a MAP estimate, which has these centres, weights and noise.

    The estimate may have other centres than the plan, so each of its weights goes to the plan's nearest centre.

    Raises:
        InputError: If the estimate's centres have another dimension than the plan's.
    """
    from scipy.spatial import KDTree  # slow to import, and most fits have no start

    job, decoder = plan.drift
    assert isinstance(decoder, GibbsDecoder)
    if centers is None or centers.shape[1] != decoder.centers.shape[1]:
        raise InputError("start has another dimension than these data. Use a MAP fit of the same series.")
    scale = decoder.centers.std(axis=0) + 1e-300
    _, nearest_centers = KDTree(decoder.centers / scale).query(centers / scale)
    start_weights = np.zeros(job.start.weights.shape)
    np.add.at(start_weights, nearest_centers, weights)
    state = at_weights(job, job.start, start_weights)
    if isinstance(noise, ShapedNoise) and plan.noise is None:
        state = state._replace(noise_cov=noise.noise_cov[0, 0])
    return plan.with_drift_job(start=state)
