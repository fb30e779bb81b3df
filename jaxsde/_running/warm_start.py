"""Starting the chains at a MAP estimate."""

from dataclasses import replace

import numpy as np

from jaxsde._design.field import NoiseField, ShapedNoise
from jaxsde._errors import InputError
from jaxsde._running.gibbs_job import GibbsDecoder
from jaxsde._running.plan import Plan
from jaxsde.priors import Horseshoe, StudentT


def started_from(plan: Plan, centers: np.ndarray | None, weights: np.ndarray, noise: NoiseField) -> Plan:
    """A sweep draws β first, so the estimate enters through the noise and the local scales that it implies."""
    from scipy.spatial import KDTree  # slow to import, and most fits have no start

    assert isinstance(plan.drift, GibbsDecoder)
    if centers is None or centers.shape[1] != plan.drift.centers.shape[1]:
        raise InputError("start has another dimension than these data. Use a MAP fit of the same series.")
    job = plan.jobs["drift"]
    state, prior = job.start, job.sampler.prior
    scale = plan.drift.centers.std(axis=0) + 1e-300
    moved = np.zeros(state.weights.shape)
    np.add.at(moved, KDTree(plan.drift.centers / scale).query(centers / scale)[1], weights)
    state = state._replace(weights=moved)
    if isinstance(noise, ShapedNoise) and plan.noise is None:
        state = state._replace(noise_cov=noise.noise_cov[0, 0])
    if isinstance(prior, Horseshoe | StudentT):
        unit = state.tau2 * np.mean(np.diag(job.design.weight_root) ** 2)
        growth = 1 + np.mean(moved**2, axis=1) / unit
        state = state._replace(
            local=state.local * (growth if state.local.ndim == 1 else np.sqrt(growth)[:, None, None])
        )
    return replace(plan, jobs=plan.jobs | {"drift": job._replace(start=state)})
