"""What must hold between the fields of a loaded record. Compiled code trusts its indices, so none goes unchecked."""

from typing import Any

import jax
import numpy as np

from jaxsde._data.series import MAX_DIM, Series, row_inputs, spans, usable
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.expansion import KernelBasis, KernelFeatures, UserTerms
from jaxsde._functions.field import Field, FunctionBasis
from jaxsde._functions.frame import Monomials
from jaxsde._functions.noise_field import LearnedNoise, ShapedNoise
from jaxsde._functions.products import Products
from jaxsde._inference import adaptive, gibbs
from jaxsde._inference.protocol import Job
from jaxsde._likelihood.hidden.system import Knobs, Layout
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.choice import SHOCKS, among, as_effects, find
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.beliefs import AMPLITUDES
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.hidden.extras import Extras
from jaxsde._planning.hidden.knobs import MOST_ROWS_A_STEP
from jaxsde._planning.part import Part
from jaxsde._planning.plan import Hidden, Plan
from jaxsde._results.estimate import Estimate, MapRun
from jaxsde._running.chains import draw_shapes
from jaxsde._storage.kinds import expect
from jaxsde.kernels import Custom
from jaxsde.noise import Learned
from jaxsde.priors import Adaptive, Horseshoe
from jaxsde.trends import MAX_DEGREE


def series(own: Series) -> None:
    count, dim = own.values.shape
    expect(
        0 < dim <= MAX_DIM and len(own.names) == dim == (len(own.units) or dim), "the names do not match the columns"
    )
    starts = own.path_starts
    expect(len(starts) and starts[0] == 0 and (np.diff(starts) >= 0).all() and starts[-1] <= count, "paths are amiss")
    used, present = np.isfinite(own.steps), np.isfinite(own.values).all(axis=1)
    expect(not (used & ~(present & np.append(present[1:], False))).any(), "a step touches a missing value")
    expect(np.isnan(spans(own)[-1]) and np.array_equal(spans(own)[used], own.steps[used]), "the times disagree")
    expect(len(own.input_names) == row_inputs(own).shape[1] <= MAX_DIM, "the names do not match the inputs")
    expect(own.dates is None or np.ptp(own.dates) > 0, "the dates stand still")
    usable(own)


def monomials(own: Monomials) -> None:
    expect(own.powers.shape[1] == len(own.frame.owners), "the powers do not match the coordinates")
    expect(len(own.powers) and own.powers.max() <= MAX_DEGREE, "a power is out of range")


def dictionary(own: Dictionary) -> None:
    axes = len(own.frame.owners)
    expect(all(each.powers.shape[1] == axes for each in own.polynomials), "the monomials do not match the coordinates")
    expect(len(own.steps) == axes + 1 and len(own.sections) == 2 * axes + 1, "the shapes do not match the coordinates")
    expect(own.wells.shape[1] <= own.sections.shape[1], "there are more wells than envelopes")


def products(own: Products) -> None:
    sizes = own.state.size, own.driver.size
    expect(own.size >= sizes[0] and (own.pairs.max(axis=1) < sizes).all(), "a column is out of range")


def kernel_features(own: KernelFeatures) -> None:
    dim = own.pivots.shape[1]
    if isinstance(own.kernel, Custom):
        expect(own.outputs is None or (own.outputs < dim).all(), "an output is out of range")
    else:
        expect(own.outputs is None and own.kernel(own.pivots[:1], own.pivots[:1]).size, "the kernel does not fit")


def kernel_basis(own: KernelBasis) -> None:
    copies = 1 if own.mixing is None else len(own.mixing)
    widths = {block.whitening.shape[1] * (copies if block.outputs is None else 1) for block in own.blocks}
    expect(widths == {own.rank}, "the blocks are not of the rank stated")
    expect(own.mixing is not None or all(block.outputs is None for block in own.blocks), "the mixing is missing")
    rest = own.size - own.rank * len(own.blocks)
    terms = len(own.trend.norms) * copies if isinstance(own.trend, Monomials) else 0
    expect(rest > 0 if isinstance(own.trend, UserTerms) else rest == terms, "the size is not that of the parts")


def field(own: Field) -> None:
    expect(own.coefficients.size, "there are no coefficients")
    if own.columns is None:
        expect(own.coefficients.shape[-1] == own.basis.size, "the coefficients do not match the basis")
    else:
        expect(own.columns.max() < own.basis.size, "a column is out of range")


def _outputs(own: Field) -> int:
    mixing = own.basis.mixing if isinstance(own.basis, KernelBasis) else None
    return own.coefficients.shape[2] * (1 if mixing is None else len(mixing))


def shaped_noise(own: ShapedNoise) -> None:
    expect(own.noise_cov.size and (np.linalg.slogdet(own.noise_cov)[0] > 0).all(), "the noise is singular")
    np.linalg.cholesky(own.noise_cov)


def learned_noise(own: LearnedNoise) -> None:
    expect((own.bounds[0] <= own.bounds[1]).all() and own.parameters.known is None, "the noise's bounds are amiss")


def _variables(own: Estimate) -> None:
    sizes = {"coordinate": own.series.dim, "center": 0 if own.centers is None else len(own.centers)}
    sizes["argument"] = own.layout.arguments
    if own.monomials is not None:
        sizes["term"] = len(own.monomials.norms)
    for name, (dims, values) in (own.variables | own.statistics).items():
        expect(name.isidentifier() and len(set(dims)) == len(dims) == values.ndim - 2, f"{name!r} has the wrong axes")
        expect(set(dims) <= {"coordinate", "argument", "center", "term"}, f"{name} has an unknown axis")
        wanted = tuple(sizes.setdefault(dim, size) for dim, size in zip(dims, values.shape[2:], strict=True))
        expect(values.shape == own.drift.coefficients.shape[:2] + wanted, f"{name} has the wrong shape")
    basis = own.drift.basis
    has_trend = not isinstance(basis, KernelBasis) or basis.trend is not None
    expect(has_trend == ("trend" in own.variables), "the trend and its coefficients do not go together")
    expect(own.monomials is None or own.variables["trend"].dims == ("coordinate", "term"), "the trend is misshapen")
    if isinstance(own.run, MapRun):
        expect("beta" in own.variables and own.run.loss_trace.size, "the weights or the losses are missing")
    else:
        expect("tau2" in own.variables or not isinstance(own.model.prior, Horseshoe), "tau2 is missing")


def _outside(own: Hidden, series: Series, extras: int | None) -> None:
    """`extras` counts those parameters, if there are any."""
    drive, periodic = own.drive, find(own.effects, Forcing) is not None
    expect(bool(among(own.effects, SHOCKS)) == (own.shocks is not None), "the shocks are not those of the effects")
    wanted = len(series.input_names), ChangingDrift() in own.effects, periodic
    expect(
        wanted == ((drive.inputs, drive.changing, drive.periodic) if drive else (0, False, False)),
        "the drivers are not those of the effects",
    )
    expect(
        (drive and drive.size) == (None if own.drivers is None else own.drivers.shape[1]), "the drivers are misshapen"
    )
    expect(not drive or drive.span[0] < drive.span[1] and (drive.frequency > 0) == periodic, "the clock is amiss")
    expect(extras == (Extras.size(series.dim) if own.shocks or periodic else None), "the effects' parameters are amiss")


def _hidden(own: Hidden, series: Series, model: Model) -> None:
    layout = Layout.of(series.dim, as_effects(own.effects))
    expect(layout.inertia == (Inertia() in model.effects), "inertia is not the model's")
    expect(len(own.states) > 1 and own.states.shape[1] == layout.arguments, "the hidden states are misshapen")
    expect(series.dt / MOST_ROWS_A_STEP <= own.longest <= series.dt, "the filter's substep is out of range")


def estimate(own: Estimate) -> None:
    dim = own.series.dim
    expect(
        _outputs(own.drift) == dim and _arguments(own.drift.basis) == own.layout.arguments,
        "the drift does not match the series",
    )
    expect((own.hidden is None) == (own.knobs is None), "the filter and its parameters do not go together")
    if own.hidden is not None and own.knobs is not None:
        _hidden(own.hidden, own.series, own.model)
        _outside(own.hidden, own.series, None if own.extras is None else own.extras.shape[2])
        knobs = Knobs.of(own.knobs)
        expect(
            own.knobs.shape[2] == 3 * dim + 1 and knobs.exposure.max() <= 1,
            "the effects' parameters are amiss",
        )
        expect(
            min(knobs.reading_variance.min(), knobs.exposure.min(), knobs.memory_variance.min()) >= 0,
            "a size is negative",
        )
    expect((own.driven is None) == (own.drive is None), "the drivers and their functions do not go together")
    expect(own.hidden is not None or own.series.inputs is None and own.extras is None, "the filter is missing")
    expect(
        own.driven is None or list(map(_outputs, own.driven)) == [dim, dim * (dim + 1) // 2],
        "the driven functions are misshapen",
    )
    if isinstance(own.noise, LearnedNoise):
        expect(_outputs(own.noise.parameters) == dim * (dim + 1) // 2, "the noise does not match the series")
    explicit = isinstance(own.run, MapRun) or not isinstance(own.model.prior, Adaptive)
    expect((own.centers is not None) == explicit, "the centres do not match the model")
    _variables(own)


def _arguments(basis: FunctionBasis) -> int:
    assert isinstance(basis, KernelBasis | Dictionary)
    return basis.blocks[0].pivots.shape[1] if isinstance(basis, KernelBasis) else len(basis.frame.center)


def like(found: Any, wanted: Any, leading: tuple[int, ...]) -> None:
    """That a tree of arrays is the one `wanted`, with these axes in front."""
    expect(len({jax.tree.structure(found), jax.tree.structure(wanted)}) == 1, "it belongs to another sampler")
    for own, model in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        expect(own.shape == leading + model.shape and own.dtype == model.dtype, "an array has the wrong shape or type")


def choices(job: Job, chosen: Any) -> None:
    """That the indices in a state or in draws lie within the design."""
    if isinstance(job.design, adaptive.Design):
        _, kernels, atoms, _ = job.design.cross.shape
        limits = [(chosen.atoms, atoms), (chosen.kernel, kernels), (chosen.amplitude, len(AMPLITUDES))]
    else:
        limits = [(chosen.lengthscale_index, len(job.design.to_coefficients))]
    expect(all(values is None or (values < size).all() for values, size in limits), "an index is out of range")


def _part(own: Part) -> None:
    job, decoder = own
    if isinstance(decoder, AdaptiveDecoder):
        expect(isinstance(job.design, adaptive.Design), "the decoder belongs to another sampler")
        sizes = (len(decoder.to_columns), len(decoder.columns), len(decoder.atoms), decoder.columns.shape[1])
        expect(job.design.cross.shape == sizes, "the decoder does not match the design")
        constants, proposal = job.design.constants, job.design.proposal
        count = sizes[0] + (0 if constants is None else constants.shape[1])
        order = np.arange(sizes[0]) if decoder.order is None else np.sort(decoder.order)
        expect(count == len(decoder.unit) and np.array_equal(order, np.arange(count)), "the equations are amiss")
        expect(proposal is None or (proposal < sizes[2] - 1).all(), "an index is out of range")
        expect(job.design.amplitudes.shape[1] == len(AMPLITUDES), "the amplitudes are not those of the prior")
        expect(max(decoder.atoms.max(), decoder.columns.max()) < decoder.basis.size, "a column is out of range")
    else:
        assert isinstance(decoder, GibbsDecoder)
        expect(isinstance(job.design, gibbs.Design), "the decoder belongs to another sampler")
        count = 1 if decoder.lengthscales is None else len(decoder.lengthscales)
        expect(len(decoder.basis.blocks) == count, "the lengthscales do not match the basis")
        expect(job.design.to_coefficients.shape[:2] == (count, decoder.basis.rank), "the basis is not the design's")
        expect(len(decoder.centers) <= len(job.design.is_center), "there are more centres than weights")
    choices(job, job.start)
    with jax.enable_x64(True):  # tracing a sweep tries every shape against every other
        like(job.start, jax.eval_shape(job.sampler.step, np.zeros(2, np.uint32), job.design, job.start)[0], ())
    blank = jax.tree.map(lambda shape: np.zeros((1, 1, *shape.shape), shape.dtype), draw_shapes(job, "float64"))
    field(own.field(blank))


def plan(own: Plan) -> None:
    for part in own.parts:
        _part(part)


def serves(own: Plan, series: Series, model: Model) -> None:
    expect((own.hidden is None) == (own.knobs is None), "the filter and its parameters do not go together")
    if own.hidden is not None and own.knobs is not None:
        _hidden(own.hidden, series, model)
        _outside(own.hidden, series, len(own.extras.mean) if own.extras else None)
        expect(own.extras is None or own.extras.root.any(axis=0).all(), "the effects' posterior is amiss")
        count = 3 * series.dim + 1 + (own.noise is None) * series.dim * (series.dim + 1) // 2
        expect(len(own.knobs.mean) == count and own.knobs.root.any(axis=0).all(), "the effects' posterior is amiss")
    driven = own.hidden is not None and own.hidden.drive is not None
    expect(
        all(isinstance(part.decoder.basis, Products) == driven for part in own.parts), "the drivers are not the plan's"
    )
    expect((own.noise is not None) == isinstance(model.noise, Learned), "the noise is not the model's")
    expect(
        isinstance(own.drift.decoder, AdaptiveDecoder) == isinstance(model.prior, Adaptive),
        "the prior is not the model's",
    )
