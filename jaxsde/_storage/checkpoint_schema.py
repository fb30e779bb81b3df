"""The schema of a checkpoint's three kinds of file: `PLAN_FILE`, `STATE_FILE` and `DRAWS_FILE`, at the end.

`kinds` explains the building blocks, and `schema` the names of axes in lower case, and how to rename a saved field.

A *plan* has a *job* for the drift, and another for a learned noise. A job is a sampler, its design (what it needs of
the data and the prior) and a starting state. Its *decoder* turns its draws into coefficients on a basis. The shapes of
states and draws depend on the plan, so they are left open here, and `checkpoint_rules.check_shapes` checks them against
it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsde._inference import adaptive, gibbs, systems
from jaxsde._inference.joint import JointPosterior
from jaxsde._inference.moments import Moments
from jaxsde._inference.protocol import Job
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.function_job import Decoder, FunctionJob
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.plan import Plan
from jaxsde._storage import checkpoint_rules, effect_rules, legacy
from jaxsde._storage.kinds import (
    FLAG,
    NON_NEGATIVE_INT,
    NUMBER,
    POSITIVE_INT,
    TEXT,
    DictOf,
    FloatArray,
    Kind,
    NumberArray,
    OneOf,
    Record,
    TupleOf,
    index_array,
    literal,
    non_nan_array,
    non_negative_array,
    or_none,
    positive_array,
)
from jaxsde._storage.schema import (
    DICTIONARY,
    DTYPE,
    EFFECT,
    EFFECT_VALUES,
    FUNCTION_VALUES,
    HIDDEN,
    KERNEL_BASIS,
    MODEL,
    PRODUCTS,
    SELECTION,
    WEIGHT_PRIOR,
)

ANY_ARRAY = NumberArray(None)
ANY_INDICES = NumberArray(None, lambda values: values >= 0, ("int32",))
# The discrete unknowns of the adaptive sampler, which both its states and its draws hold.
_ADAPTIVE_INDEX_FIELDS = dict.fromkeys(("atoms", "kernel", "amplitude", "anchored"), ANY_INDICES)


def _array_fields(*keys: str) -> dict[str, Kind]:
    """Return fields with these keys, each an array of finite numbers of any shape."""
    return dict.fromkeys(keys, ANY_ARRAY)


# The samplers' designs, states and draws. Their classes in `_inference` explain the fields.

GIBBS_DESIGN = Record(
    "gibbs.Design",
    gibbs.Design,
    {
        "systems": OneOf(
            Record(
                "gibbs.Split",
                systems.Split,
                _array_fields("loading", "trend", "value", "residual") | {"across": or_none(ANY_ARRAY)},
                optional=("across",),
            ),
            Record("gibbs.Kronecker", systems.Kronecker, _array_fields("loading", "trend", "value", "residual")),
            Record(
                "gibbs.Coupled",
                systems.Coupled,
                _array_fields("loading", "trend", "value", "residual", "gram", "moment"),
            ),
        ),
        "to_coefficients": ANY_ARRAY,
        "is_center": non_negative_array("Weights"),
        "weight_root": NumberArray("d d"),
        "increments": positive_array(""),
        "noise_df": positive_array(""),
        "noise_scale": NumberArray("d d"),
        "trend_variance": non_negative_array("TrendTerms"),
        "trend_log_odds": non_nan_array("TrendTerms"),
        "moments": or_none(
            Record(
                "gibbs.Moments",
                Moments,
                {"weights": NumberArray("Weights Moments"), "matrices": NumberArray("Moments Entries")},
            )
        ),
    },
    optional=("moments",),
)
# E counts the equations, C the kernels, R the features of each, and A the amplitudes. P counts the candidate terms
# (atoms), with the empty atom and the response. T is the length of the proposal's table, and S counts the further
# equations that are a constant alone.
ADAPTIVE_DESIGN = Record(
    "adaptive.Design",
    adaptive.Design,
    {
        "gram": NumberArray("E P P"),
        "cross": NumberArray("E C P R"),
        "power": non_negative_array("E C R"),
        "log_atom": non_nan_array("E P"),
        "log_kernel": non_nan_array("E C"),
        "log_amplitude": non_nan_array("E A"),
        "amplitudes": non_negative_array("E A"),
        **dict.fromkeys(("rows", "dispersion_shape", "dispersion_scale"), positive_array("E")),
        "proposal": NumberArray("E T", lambda atoms: atoms >= 0, ("int32",)),
        "log_proposal": NumberArray("E P"),
        "anchor": Record(
            "adaptive.Anchor",
            adaptive.Anchor,
            {
                "atoms": NumberArray("E P"),
                "features": NumberArray("E C R"),
                "variance": positive_array("E"),
                "log_weight": non_nan_array("E"),
            },
        ),
        "constants": NumberArray("2 S"),
    },
    optional=("proposal", "log_proposal", "anchor", "constants"),
)
STATE = OneOf(
    Record(
        "gibbs.State",
        gibbs.State,
        _array_fields("weights", "noise_cov", "local", "tau2", "trend", "included", "scatter")
        | {"lengthscale_index": ANY_INDICES},
    ),
    Record(
        "adaptive.State",
        adaptive.State,
        _array_fields("slab", "coefficients", "process", "dispersion", "constants") | _ADAPTIVE_INDEX_FIELDS,
        optional=("constants", "anchored"),
    ),
)
DRAW = OneOf(
    Record(
        None,
        gibbs.Draw,
        _array_fields("coefficients", "noise_cov", "scatter", "tau2", "trend", "beta", "shrinkage")
        | {"lengthscale_index": ANY_INDICES},
        optional=("tau2", "trend", "beta", "shrinkage", "lengthscale_index"),
    ),
    Record(
        None,
        adaptive.Draw,
        _array_fields("coefficients", "process", "constants") | _ADAPTIVE_INDEX_FIELDS,
        optional=("constants", "anchored"),
    ),
)
SAMPLER = OneOf(
    Record(
        "gibbs.Sampler",
        gibbs.Gibbs,
        {"prior": WEIGHT_PRIOR, "sparse_trend": FLAG, "keep": TupleOf(literal("beta", "shrinkage"))},
    ),
    Record("adaptive.Sampler", adaptive.Regressions, {}),
)
JOB = Record("Job", Job, {"sampler": SAMPLER, "design": OneOf(GIBBS_DESIGN, ADAPTIVE_DESIGN), "start": STATE})

# The decoders, and the plan.

# P, C and R are as in the design. Here E counts all the equations, and "Searched" those that are more than a constant.
ADAPTIVE_DECODER = Record(
    "adaptive.Decoder",
    AdaptiveDecoder,
    {
        "basis": OneOf(DICTIONARY, PRODUCTS),
        "atoms": index_array("P"),
        "slab": non_negative_array("P"),
        "columns": index_array("C R"),
        "to_columns": NumberArray("Searched C R R"),
        "lengthscale": positive_array("C"),
        "unit": positive_array("E"),
        "offset": NumberArray("E"),
        "order": index_array("E"),
    },
    optional=("order",),
)
GIBBS_DECODER = Record(
    "gibbs.Decoder",
    GibbsDecoder,
    {
        "basis": KERNEL_BASIS,
        "centers": NumberArray("Centers s"),
        "lengthscales": or_none(positive_array("Lengthscales s")),
        "log_constant": NUMBER,
    },
)


def _list_by_job(kind: Kind) -> Kind:
    """Return the kind of a list with an entry of `kind` for the drift's job, and perhaps one for the noise's."""

    def to_fields(entries: list[Any]) -> dict[str, Any]:
        """Name the entries of the list."""
        return {"drift": entries[0], "noise": entries[1] if len(entries) > 1 else None}

    def from_fields(drift: Any, noise: Any = None) -> list[Any]:
        """List the entries that are present."""
        return [drift] if noise is None else [drift, noise]

    fields = {"drift": kind, "noise": kind}
    return Record(None, list, fields, optional=("noise",), to_fields=to_fields, from_fields=from_fields)


def _plan_to_fields(plan: Plan) -> dict[str, Any]:
    """Return a plan's fields as the file has them: the jobs in one list, and only the decoders as drift and noise."""
    noise_decoder = None if plan.noise is None else plan.noise.decoder
    return {**vars(plan), "jobs": plan.jobs, "drift": plan.drift.decoder, "noise": noise_decoder}


def _plan_from_fields(jobs: list[Job], drift: Decoder, noise: Decoder | None, **other_fields: Any) -> Plan:
    """Return the plan that has these fields in the file, with each job beside its decoder again."""
    decoders = [drift] if noise is None else [drift, noise]
    pairs = [FunctionJob(job, decoder) for job, decoder in zip(jobs, decoders, strict=True)]
    noise_pair = None if noise is None else pairs[1]
    return Plan(pairs[0], noise_pair, **other_fields)


EFFECT_PARAMETERS = Record(
    "EffectParameters",
    EffectParameters,
    {"effects": TupleOf(EFFECT), "dim": POSITIVE_INT, "values": EFFECT_VALUES, "learned": DictOf(TupleOf(TEXT))},
    effect_rules.check_effect_parameters,
)
# The laws of the noise and of the effects' parameters, given the drift. "Noise" counts the parameters of σσᵀ, and
# "Learned" the entries of the effects' parameters that are learned.
JOINT_POSTERIOR = Record(
    "JointPosterior",
    JointPosterior,
    {
        "parameters": EFFECT_PARAMETERS,
        "points": NumberArray("Points Arguments"),
        "noise_mean": NumberArray("Noise"),
        "noise_on_drift": NumberArray("Noise Points d"),
        "noise_root": or_none(NumberArray("Noise Noise")),
        "mean": NumberArray("Learned"),
        "on_drift": NumberArray("Learned Points d"),
        "on_noise": NumberArray("Learned Points Noise"),
        "root": NumberArray("Learned Learned"),
        "box": non_nan_array("2 Learned"),
        "volatility": FloatArray("", lambda volatility: np.isfinite(volatility) & (volatility > 0)),
        "reference_variance": non_negative_array("d"),
    },
    effect_rules.check_joint_posterior,
)
PLAN = Record(
    "Plan",
    Plan,
    {
        "jobs": _list_by_job(JOB),
        "drift": OneOf(ADAPTIVE_DECODER, GIBBS_DECODER),
        "noise": or_none(ADAPTIVE_DECODER),
        "method": TEXT,
        "sweeps_a_draw": POSITIVE_INT,
        "selection": SELECTION,
        "hidden": HIDDEN,
        "effect_posterior": or_none(OneOf(JOINT_POSTERIOR, legacy.FLAT_POSTERIOR)),
    },
    checkpoint_rules.check_plan,
    optional=("selection", "hidden"),
    attributes={"hidden": "filter_setup"},
    to_fields=_plan_to_fields,
    from_fields=_plan_from_fields,
)


# The files.


class ResumeOptions(NamedTuple):
    """These are the arguments of `fit` that a resumed run must repeat. A refusal quotes the field's name to the user.

    Attributes:
        seed: The seed of the random numbers.
        chains: The number of chains.
        warmup: The draws that each chain discards.
        dtype: The sampler's precision.
        thin: The sweeps for each draw, or None if the plan chooses.
        keep_weights: Whether the kernel's weights are recorded, or None for the default.
        start: A digest of the weights from which the chains start, or None if the user gave none.
    """

    seed: int
    chains: int
    warmup: int
    dtype: str
    thin: int | None
    keep_weights: bool | None
    start: str | None


class RunIdentity(NamedTuple):
    """This is all that a later run must match in order to resume a stored one.

    Attributes:
        data_digest: A digest of the series' names, values, steps and periods.
        model: The model.
        function_values: The values of the user's functions at a few states, by their role in the model.
        options: The sampler's options.
        auxiliary_digest: A digest of the gaps' lengths, the error bars and the inputs. It is None in a checkpoint of
            format 1, from before there were effects.
    """

    data_digest: str
    model: Model
    function_values: dict[str, np.ndarray]
    options: ResumeOptions
    auxiliary_digest: str | None = None


class StoredPlan(NamedTuple):
    """This is what `plan.npz` holds, which is written once, when a run begins.

    Attributes:
        identity: What identifies the run.
        plan: Its jobs and decoders, so that resuming does not build them again.
    """

    identity: RunIdentity
    plan: Plan


class StoredState(NamedTuple):
    """This is what `state.npz` holds, which is written anew at each save.

    Attributes:
        states: The state of each job, with arrays (chain, ...).
        sweeps: The number of sweeps so far.
        file_ends: The number of draws so far, at the end of each file of draws.
    """

    states: list[Any]
    sweeps: int
    file_ends: tuple[int, ...]


OPTIONS = Record(
    None,
    ResumeOptions,
    {
        "seed": NON_NEGATIVE_INT,
        "chains": POSITIVE_INT,
        "warmup": NON_NEGATIVE_INT,
        "dtype": DTYPE,
        "thin": or_none(POSITIVE_INT),
        "keep_weights": or_none(FLAG),
        "start": or_none(TEXT),
    },
)
IDENTITY = Record(
    None,
    RunIdentity,
    {"data": TEXT, "model": MODEL, "functions": FUNCTION_VALUES, "settings": OPTIONS, "extras": TEXT},
    optional=("extras",),
    attributes={
        "data": "data_digest",
        "functions": "function_values",
        "settings": "options",
        "extras": "auxiliary_digest",
    },
)
PLAN_FILE = Record(None, StoredPlan, {"identity": IDENTITY, "plan": PLAN})
STATE_FILE = Record(
    None,
    StoredState,
    {"states": _list_by_job(STATE), "sweeps": NON_NEGATIVE_INT, "ends": TupleOf(POSITIVE_INT)},
    attributes={"ends": "file_ends"},
)
DRAWS_FILE = _list_by_job(DRAW)
