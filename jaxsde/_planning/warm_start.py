"""Starting the chains at given weights. A sweep draws β first, so they enter through the local scales."""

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
    xp, local = namespace(state, weights), state.local
    if isinstance(job.sampler, Gibbs) and isinstance(job.sampler.prior, Horseshoe | StudentT):
        unit = state.tau2 * float(np.mean(np.diag(job.design.weight_root) ** 2))
        growth = 1 + xp.mean(weights**2, axis=1) / unit
        local = local * (growth if local.ndim == 1 else xp.sqrt(growth)[:, None, None])
    return state._replace(weights=weights, local=local)


def started_from(plan: Plan, centers: np.ndarray | None, weights: np.ndarray, noise: NoiseField) -> Plan:
    """The plan with its chains starting at a MAP estimate."""
    from scipy.spatial import KDTree  # slow to import, and most fits have no start

    job, decoder = plan.drift
    assert isinstance(decoder, GibbsDecoder)
    if centers is None or centers.shape[1] != decoder.centers.shape[1]:
        raise InputError("start has another dimension than these data. Use a MAP fit of the same series.")
    scale = decoder.centers.std(axis=0) + 1e-300
    moved = np.zeros(job.start.weights.shape)
    np.add.at(moved, KDTree(decoder.centers / scale).query(centers / scale)[1], weights)
    state = at_weights(job, job.start, moved)
    if isinstance(noise, ShapedNoise) and plan.noise is None:
        state = state._replace(noise_cov=noise.noise_cov[0, 0])
    return plan.with_drift_job(start=state)
