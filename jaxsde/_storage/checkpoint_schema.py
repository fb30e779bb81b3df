"""The records of a checkpoint. States and draws are checked against the plan that they belong to, by `rules.like`."""

from typing import Any, NamedTuple

import numpy as np

from jaxsde._inference import adaptive, gibbs, systems
from jaxsde._inference.moments import Moments
from jaxsde._inference.protocol import Job
from jaxsde._inference.truncated import Truncated
from jaxsde._model.model import Model
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.part import Decoder, Part
from jaxsde._planning.plan import Plan
from jaxsde._storage import rules
from jaxsde._storage.kinds import (
    COUNT,
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Kind,
    Many,
    Numbers,
    OneOf,
    Record,
    indices,
    not_nan,
    not_negative,
    optional,
    positive,
    words,
)
from jaxsde._storage.schema import (
    DICTIONARY,
    DTYPE,
    FUNCTION_VALUES,
    HIDDEN,
    KERNEL_BASIS,
    MODEL,
    PRODUCTS,
    SELECTION,
    WEIGHT_PRIOR,
)

ANY = Numbers(None)
INDEX = Numbers(None, lambda values: values >= 0, ("int32",))
_CHOICES = dict.fromkeys(("atoms", "kernel", "amplitude", "anchored"), INDEX)


def _arrays(names: str) -> dict[str, Kind]:
    return dict.fromkeys(names.split(), ANY)


GIBBS_DESIGN = Record(
    "gibbs.Design",
    gibbs.Design,
    {
        "systems": OneOf(
            Record(
                "gibbs.Split",
                systems.Split,
                _arrays("loading trend value residual") | {"across": optional(ANY)},
                optional=("across",),
            ),
            Record("gibbs.Kronecker", systems.Kronecker, _arrays("loading trend value residual")),
            Record("gibbs.Coupled", systems.Coupled, _arrays("loading trend value residual gram moment")),
        ),
        "to_coefficients": ANY,
        "is_center": not_negative("M"),
        "weight_root": Numbers("d d"),
        "increments": positive(""),
        "noise_df": positive(""),
        "noise_scale": Numbers("d d"),
        "trend_variance": not_negative("Q"),
        "trend_log_odds": not_nan("Q"),
        "moments": optional(Record("gibbs.Moments", Moments, {"weights": Numbers("M Q"), "matrices": Numbers("Q T")})),
    },
    optional=("moments",),
)
ADAPTIVE_DESIGN = Record(
    "adaptive.Design",
    adaptive.Design,
    {
        "gram": Numbers("E P P"),
        "cross": Numbers("E C P R"),
        "power": not_negative("E C R"),
        "log_atom": not_nan("E P"),
        "log_kernel": not_nan("E C"),
        "log_amplitude": not_nan("E A"),
        "amplitudes": not_negative("E A"),
        **dict.fromkeys(("rows", "dispersion_shape", "dispersion_scale"), positive("E")),
        "proposal": Numbers("E T", lambda atoms: atoms >= 0, ("int32",)),
        "log_proposal": Numbers("E P"),
        "anchor": Record(
            "adaptive.Anchor",
            adaptive.Anchor,
            {
                "atoms": Numbers("E P"),
                "features": Numbers("E C R"),
                "variance": positive("E"),
                "log_weight": not_nan("E"),
            },
        ),
        "constants": Numbers("2 S"),
    },
    optional=("proposal", "log_proposal", "anchor", "constants"),
)
STATE = OneOf(
    Record(
        "gibbs.State",
        gibbs.State,
        _arrays("weights noise_cov local tau2 trend included scatter") | {"lengthscale_index": INDEX},
    ),
    Record(
        "adaptive.State",
        adaptive.State,
        _arrays("slab coefficients process dispersion constants") | _CHOICES,
        optional=("constants", "anchored"),
    ),
)
DRAW = OneOf(
    Record(
        None,
        gibbs.Draw,
        _arrays("coefficients noise_cov scatter tau2 trend beta shrinkage") | {"lengthscale_index": INDEX},
        optional=("tau2", "trend", "beta", "shrinkage", "lengthscale_index"),
    ),
    Record(
        None, adaptive.Draw, _arrays("coefficients process constants") | _CHOICES, optional=("constants", "anchored")
    ),
)
SAMPLER = OneOf(
    Record(
        "gibbs.Sampler",
        gibbs.Gibbs,
        {"prior": WEIGHT_PRIOR, "sparse_trend": FLAG, "keep": Many(words("beta", "shrinkage"))},
    ),
    Record("adaptive.Sampler", adaptive.Regressions, {}),
)
JOB = Record("Job", Job, {"sampler": SAMPLER, "design": OneOf(GIBBS_DESIGN, ADAPTIVE_DESIGN), "start": STATE})
ADAPTIVE_DECODER = Record(
    "adaptive.Decoder",
    AdaptiveDecoder,
    {
        "basis": OneOf(DICTIONARY, PRODUCTS),
        "atoms": indices("P"),
        "slab": not_negative("P"),
        "columns": indices("C R"),
        "to_columns": Numbers("Searched C R R"),
        "lengthscale": positive("C"),
        "unit": positive("E"),
        "offset": Numbers("E"),
        "order": indices("E"),
    },
    optional=("order",),
)
GIBBS_DECODER = Record(
    "gibbs.Decoder",
    GibbsDecoder,
    {
        "basis": KERNEL_BASIS,
        "centers": Numbers("M s"),
        "lengthscales": optional(positive("L s")),
        "log_constant": NUMBER,
    },
)


def _by_job(kind: Kind) -> Kind:
    """A list with an entry for each job."""
    return Record(
        None,
        list,
        {"drift": kind, "noise": kind},
        optional=("noise",),
        split=lambda each: {"drift": each[0], "noise": each[1] if len(each) > 1 else None},
        join=lambda drift, noise=None: [drift] if noise is None else [drift, noise],
    )


def _split_plan(plan: Plan) -> dict[str, Any]:
    decoders = {"drift": plan.drift.decoder, "noise": plan.noise and plan.noise.decoder}
    return {**vars(plan), "jobs": plan.jobs, **decoders}


def _join_plan(jobs: list[Job], drift: Decoder, noise: Decoder | None, **rest: Any) -> Plan:
    parts = [Part(*pair) for pair in zip(jobs, [drift] if noise is None else [drift, noise], strict=True)]
    return Plan(parts[0], None if noise is None else parts[1], **rest)


TRUNCATED = Record(
    "Truncated", Truncated, {"mean": Numbers("P"), "root": Numbers("P Q"), "box": not_nan("2 P"), "start": Numbers("Q")}
)
PLAN = Record(
    "Plan",
    Plan,
    {
        "jobs": _by_job(JOB),
        "drift": OneOf(ADAPTIVE_DECODER, GIBBS_DECODER),
        "noise": optional(ADAPTIVE_DECODER),
        "method": TEXT,
        "sweeps_a_draw": COUNT,
        "selection": SELECTION,
        "hidden": HIDDEN,
        "knobs": TRUNCATED,
        "extras": TRUNCATED,
    },
    rules.plan,
    optional=("selection", "hidden", "knobs", "extras"),
    split=_split_plan,
    join=_join_plan,
)


class Options(NamedTuple):
    """The arguments of `fit` that a resumed run must repeat."""

    seed: int
    chains: int
    warmup: int
    dtype: str
    thin: int | None
    keep_weights: bool | None
    start: str | None  # a digest


class Identity(NamedTuple):
    data: str  # a digest
    model: Model
    functions: dict[str, np.ndarray]
    settings: Options
    extras: str | None = (
        None  # a digest of the gaps' lengths, the error bars and the inputs; None in a run from before effects
    )


class Beginning(NamedTuple):
    identity: Identity
    plan: Plan


class Progress(NamedTuple):
    states: list[Any]
    sweeps: int
    ends: tuple[int, ...]  # the number of draws after each file


OPTIONS = Record(
    None,
    Options,
    {
        "seed": WHOLE,
        "chains": COUNT,
        "warmup": WHOLE,
        "dtype": DTYPE,
        "thin": optional(COUNT),
        "keep_weights": optional(FLAG),
        "start": optional(TEXT),
    },
)
IDENTITY = Record(
    None,
    Identity,
    {"data": TEXT, "model": MODEL, "functions": FUNCTION_VALUES, "settings": OPTIONS, "extras": TEXT},
    optional=("extras",),
)
PLAN_FILE = Record(None, Beginning, {"identity": IDENTITY, "plan": PLAN})
STATE_FILE = Record(None, Progress, {"states": _by_job(STATE), "sweeps": WHOLE, "ends": Many(COUNT)})
DRAWS_FILE = _by_job(DRAW)
