"""Checks that the plan, the states and the draws in a checkpoint agree with one another and with the resumed run.

A *plan* has a *job* for the drift, and another for a learned noise. A job is a sampler, its design (what it needs of
the data and the prior) and a starting state. Its *decoder* turns its draws into coefficients on a basis.

Every check here raises `DamagedFile` at the first disagreement. Compiled code trusts its indices, so none goes
unchecked.
"""

from typing import Any

import jax
import numpy as np

from jaxsde._data.series import Series
from jaxsde._functions.products import Products
from jaxsde._inference import adaptive, gibbs
from jaxsde._inference.joint import JointPosterior
from jaxsde._inference.protocol import Job
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.adaptive_prior import AMPLITUDES
from jaxsde._planning.function_job import FunctionJob
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan
from jaxsde._running.chains import draw_shapes
from jaxsde._storage import effect_rules, rules
from jaxsde._storage.kinds import expect
from jaxsde.noise import Learned
from jaxsde.priors import Adaptive


def check_shapes(tree: Any, template: Any, leading_shape: tuple[int, ...]) -> None:
    """Check that a pytree has the structure, types and shapes of `template`, with `leading_shape` before each shape."""
    structures = {jax.tree.structure(tree), jax.tree.structure(template)}
    expect(len(structures) == 1, "it belongs to another sampler")
    for leaf, template_leaf in zip(jax.tree.leaves(tree), jax.tree.leaves(template), strict=True):
        expect(
            leaf.shape == leading_shape + template_leaf.shape and leaf.dtype == template_leaf.dtype,
            "an array has the wrong shape or type",
        )


def check_indices(job: Job, state_or_draws: Any) -> None:
    """Check that every index in a sampler's state, or in its draws, points to something in the job's design."""
    if isinstance(job.design, adaptive.Design):
        _, num_kernels, num_atoms, _ = job.design.cross.shape
        indices_and_limits = [
            (state_or_draws.atoms, num_atoms),
            (state_or_draws.kernel, num_kernels),
            (state_or_draws.amplitude, len(AMPLITUDES)),
        ]
    else:
        num_lengthscales = len(job.design.to_coefficients)
        indices_and_limits = [(state_or_draws.lengthscale_index, num_lengthscales)]
    for indices, limit in indices_and_limits:
        expect(indices is None or (indices < limit).all(), "an index is out of range")


def _check_adaptive_decoder(decoder: AdaptiveDecoder, design: Any) -> None:
    """Check that a decoder of the adaptive sampler goes with its job's design, and that their indices are in range."""
    expect(isinstance(design, adaptive.Design), "the decoder belongs to another sampler")
    num_searched = len(decoder.to_columns)  # the equations whose terms are sampled; any others are a constant alone
    num_atoms = len(decoder.atoms)
    num_kernels, rank = decoder.columns.shape
    expect(design.cross.shape == (num_searched, num_kernels, num_atoms, rank), "the decoder does not match the design")

    num_constant = 0 if design.constants is None else design.constants.shape[1]
    num_equations = num_searched + num_constant
    sorted_order = np.arange(num_searched) if decoder.order is None else np.sort(decoder.order)
    is_permutation = np.array_equal(sorted_order, np.arange(num_equations))
    expect(num_equations == len(decoder.unit) and is_permutation, "the equations are amiss")

    # The last of the columns is the response, which is never proposed.
    expect(design.proposal is None or (design.proposal < num_atoms - 1).all(), "an index is out of range")
    expect(design.amplitudes.shape[1] == len(AMPLITUDES), "the amplitudes are not those of the prior")
    expect(max(decoder.atoms.max(), decoder.columns.max()) < decoder.basis.size, "a column is out of range")


def _check_gibbs_decoder(decoder: GibbsDecoder, design: Any) -> None:
    """Check that a decoder of the Gibbs sampler has the lengthscales, rank and centres of its job's design."""
    expect(isinstance(design, gibbs.Design), "the decoder belongs to another sampler")
    num_lengthscales = 1 if decoder.lengthscales is None else len(decoder.lengthscales)
    expect(len(decoder.basis.blocks) == num_lengthscales, "the lengthscales do not match the basis")
    expect(design.to_coefficients.shape[:2] == (num_lengthscales, decoder.basis.rank), "the basis is not the design's")
    expect(len(decoder.centers) <= len(design.is_center), "there are more centres than weights")


def _check_job_and_decoder(job_and_decoder: FunctionJob) -> None:
    """Check that a job's sampler could run from its start, and that its decoder could decode the draws."""
    job, decoder = job_and_decoder
    if isinstance(decoder, AdaptiveDecoder):
        _check_adaptive_decoder(decoder, job.design)
    else:
        assert isinstance(decoder, GibbsDecoder)
        _check_gibbs_decoder(decoder, job.design)
    check_indices(job, job.start)

    with jax.enable_x64(True):  # tracing a sweep tries every shape against every other
        any_key = np.zeros(2, np.uint32)
        next_state = jax.eval_shape(job.sampler.step, any_key, job.design, job.start)[0]
        check_shapes(job.start, next_state, ())

    zero_draw = jax.tree.map(lambda leaf: np.zeros((1, 1, *leaf.shape), leaf.dtype), draw_shapes(job, "float64"))
    rules.check_field(job_and_decoder.field(zero_draw))


def check_plan(plan: Plan) -> None:
    """Check that each of a plan's jobs could be run and decoded."""
    for job_and_decoder in plan.function_jobs:
        _check_job_and_decoder(job_and_decoder)


def _check_posterior_suits_plan(posterior: JointPosterior, plan: Plan, dim: int) -> None:
    """Check that a joint posterior is that of a plan's effects and noise, at points that the plan's functions take."""
    filter_setup = plan.filter_setup
    assert filter_setup is not None
    parameters = posterior.parameters
    effect_names = {effect.name for effect in filter_setup.effects}
    expect(set(parameters.values) == effect_names, "the posterior is not that of the effects")
    num_drivers = 0 if filter_setup.drive is None else filter_setup.drive.size
    expect(
        parameters.dim == dim and posterior.points.shape[1] == filter_setup.states.shape[1] + num_drivers,
        "the posterior does not match the series",
    )
    # A parametric noise has no job, and is drawn from this posterior.
    expect((posterior.noise_root is None) == (plan.noise is not None), "the posterior is not that of the noise")


def check_plan_suits_run(plan: Plan, series: Series, model: Model) -> None:
    """Check that a stored plan has the filter, drivers, noise and prior that a series and model call for."""
    filter_setup = plan.filter_setup
    expect(
        (filter_setup is None) == (plan.effect_posterior is None), "the filter and its parameters do not go together"
    )
    if filter_setup is not None:
        effect_rules.check_filter(filter_setup, series, model)
        if isinstance(plan.effect_posterior, JointPosterior):
            _check_posterior_suits_plan(plan.effect_posterior, plan, series.dim)

    has_drivers = filter_setup is not None and filter_setup.drive is not None
    for _, decoder in plan.function_jobs:
        expect(isinstance(decoder.basis, Products) == has_drivers, "the drivers are not the plan's")
    expect((plan.noise is not None) == isinstance(model.noise, Learned), "the noise is not the model's")
    expect(
        isinstance(plan.drift.decoder, AdaptiveDecoder) == isinstance(model.prior, Adaptive),
        "the prior is not the model's",
    )
