"""The saved format: every record that a fit or a checkpoint may hold, with its fields, shapes and ranges.

The names in quotes belong to the files, and the classes beside them to the code. To rename or reshape a class, give its
record a `split` and a `join`. To change what a file holds, add a function to `migrations`. Nothing but these classes is
ever built, so a file runs no code.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsde import effects, kernels, noise, penalties, priors, trends
from jaxsde._data.series import Series
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.drive import Drive
from jaxsde._functions.expansion import KernelBasis, KernelFeatures, UserTerms
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.noise_field import LearnedNoise, ShapedNoise
from jaxsde._functions.products import Products
from jaxsde._inference import adaptive, gibbs, systems
from jaxsde._inference.moments import Moments
from jaxsde._inference.protocol import Job
from jaxsde._inference.truncated import Truncated
from jaxsde._likelihood.hidden.shocks import Shocks
from jaxsde._model import Model
from jaxsde._planning.adaptive_job import AdaptiveDecoder
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._planning.hidden.selection import Selection
from jaxsde._planning.part import Decoder, Part
from jaxsde._planning.plan import Hidden, Plan
from jaxsde._results.estimate import Driven, Estimate, MapRun, SamplerRun, Variable
from jaxsde._storage import rules
from jaxsde._storage.kinds import (
    COUNT,
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Function,
    Kind,
    Many,
    Named,
    Numbers,
    OneOf,
    Record,
    Row,
    indices,
    not_nan,
    not_negative,
    optional,
    positive,
    words,
)

# The model. Its classes check their own ranges.

SCALE = OneOf(NUMBER, Many(OneOf(NUMBER, Many(NUMBER))))
LENGTHSCALE = OneOf(SCALE, words("learn"))
STATIONARY = OneOf(
    Record("kernels.Gaussian", kernels.Gaussian, {"lengthscale": LENGTHSCALE}),
    Record("kernels.Matern", kernels.Matern, {"lengthscale": LENGTHSCALE, "nu": NUMBER}),
)
UNMIXED_KERNEL = OneOf(STATIONARY, Record("kernels.Custom", kernels.Custom, {"function": Function("kernel")}))
KERNEL = OneOf(UNMIXED_KERNEL, Record("kernels.Separable", kernels.Separable, {"kernel": STATIONARY, "matrix": SCALE}))
WEIGHT_PRIOR = OneOf(
    Record("priors.Normal", priors.Normal, {"scale": SCALE}),
    Record("priors.StudentT", priors.StudentT, {"df": NUMBER, "scale": SCALE, "scalar": FLAG}),
    Record(
        "priors.Horseshoe",
        priors.Horseshoe,
        {f"{level}_{name}": NUMBER for level in ("local", "global") for name in ("tail", "peak", "rate")},
    ),
)
SHAPE, KNOWN_DRIFT = optional(Function("shape")), optional(Function("known_drift"))
NOISE = OneOf(
    Record("noise.Parametric", noise.Parametric, {"df": optional(NUMBER), "scale": SCALE, "shape": SHAPE}),
    Record("noise.Learned", noise.Learned, {}),
)
TREND = OneOf(
    Record("trends.Polynomial", trends.Polynomial, {"degree": WHOLE, "origin": optional(Many(NUMBER))}),
    Record("trends.Basis", trends.Basis, {"function": Function("basis"), "scale": optional(NUMBER)}),
)
EACH = optional(OneOf(NUMBER, Many(NUMBER)))
EFFECT = OneOf(
    Record("effects.MeasurementNoise", effects.MeasurementNoise, {"sd": EACH}),
    Record("effects.Blur", effects.Blur, {"exposure": optional(NUMBER)}),
    Record("effects.Memory", effects.Memory, {"time": EACH, "sd": EACH}),
    Record("effects.Inertia", effects.Inertia, {}),
    Record("effects.Jumps", effects.Jumps, {}),
    Record("effects.Outliers", effects.Outliers, {}),
    Record("effects.ChangingNoise", effects.ChangingNoise, {}),
    Record("effects.Forcing", effects.Forcing, {"period": optional(NUMBER)}),
    Record("effects.ChangingDrift", effects.ChangingDrift, {}),
)
MODEL = Record(
    "Model",
    Model,
    {
        "kernel": KERNEL,
        "prior": OneOf(WEIGHT_PRIOR, Record("priors.Adaptive", priors.Adaptive, {})),
        "noise": NOISE,
        "trend": optional(TREND),
        "known_drift": KNOWN_DRIFT,
        "finite_step": FLAG,
        "centers": optional(OneOf(COUNT, words("all"))),
        "effects": Many(OneOf(EFFECT, words("auto"))),
    },
)
PENALTY = OneOf(
    Record("penalties.Ridge", penalties.Ridge, {"strength": NUMBER}),
    Record("penalties.Lasso", penalties.Lasso, {"strength": NUMBER}),
    Record("penalties.GroupLasso", penalties.GroupLasso, {"strength": NUMBER}),
    Record("penalties.StudentT", penalties.StudentT, {"df": NUMBER, "scale": SCALE}),
    Record(
        "penalties.Seminorm",
        penalties.Seminorm,
        {"strength": NUMBER, "free": optional(Numbers(None)), "operator": optional(Function("penalty"))},
    ),
    Record("penalties.Custom", penalties.Custom, {"function": Function("penalty"), "of": TEXT}),
)
FUNCTION_VALUES = Named(Numbers(None))

# Functions. `d` counts the series' columns, and `s` the coordinates that a function takes, and `p` its drivers.


def _dictionary(size: str) -> tuple[Kind, Kind]:
    """The records of monomials and of a dictionary, in as many coordinates as `size` names."""
    frame = Record("Frame", Frame, {"center": Numbers(size), "scale": positive(size), "periods": not_negative(size)})
    fields = {"frame": frame, "powers": indices("Q Axes"), "norms": positive("Q")}
    monomials = Record("Monomials", Monomials, fields, rules.monomials)
    fields = {
        "frame": frame,
        "monomials": monomials,
        "kernel": STATIONARY,
        "steps": Numbers("Affine Steps"),
        "kinks": Numbers("Affine Kinks"),
        "kink_widths": positive("Kinks"),
        "wells": Numbers("Affine Wells"),
        "sections": Numbers("Quadratic Sections"),
        "plain": monomials,
    }
    return monomials, Record("Dictionary", Dictionary, fields, rules.dictionary, optional=("plain",))


MONOMIALS, DICTIONARY = _dictionary("s")
PRODUCTS = Record(
    "Products", Products, {"state": DICTIONARY, "driver": _dictionary("p")[1], "pairs": indices("2 Q")}, rules.products
)
KERNEL_FEATURES = Record(
    "KernelFeatures",
    KernelFeatures,
    {
        "kernel": UNMIXED_KERNEL,
        "pivots": Numbers("R s"),
        "outputs": optional(indices("R")),
        "whitening": Numbers("R Padded"),
        "periods": not_negative("s"),
    },
    rules.kernel_features,
)
USER_TERMS = Record("UserTerms", UserTerms, {"function": Function("basis"), "dim": optional(COUNT)}, optional=("dim",))
KERNEL_BASIS = Record(
    "KernelBasis",
    KernelBasis,
    {
        "blocks": Many(KERNEL_FEATURES),
        "trend": optional(OneOf(MONOMIALS, USER_TERMS)),
        "mixing": optional(Numbers("d d")),
        "rank": COUNT,
        "size": COUNT,
    },
    rules.kernel_basis,
)
FIELD = Record(
    "Field",
    Field,
    {
        "basis": OneOf(DICTIONARY, KERNEL_BASIS),
        "coefficients": Numbers("chain draw Rows J"),
        "columns": optional(indices("chain draw Rows J")),
        "known": KNOWN_DRIFT,
    },
    rules.field,
)
DRIVEN_FIELD = replace(FIELD, fields={**FIELD.fields, "basis": PRODUCTS, "columns": indices("chain draw Rows J")})
NOISE_FIELD = OneOf(
    Record("ShapedNoise", ShapedNoise, {"noise_cov": Numbers("chain draw d d"), "shape": SHAPE}, rules.shaped_noise),
    Record("LearnedNoise", LearnedNoise, {"parameters": FIELD, "bounds": not_nan("2 s")}, rules.learned_noise),
)

# A fit.

SERIES = Record(
    "Series",
    Series,
    {
        "values": Numbers("n d", lambda values: ~np.isinf(values)),
        "steps": Numbers("n", lambda steps: ~np.isinf(steps) & ~(steps <= 0)),
        "path_starts": indices("Paths"),
        "names": Many(TEXT),
        "periods": not_negative("d"),
        "time_unit": TEXT,
        "notes": Many(TEXT),
        "spans": Numbers("n", lambda spans: ~np.isinf(spans) & ~(spans <= 0)),
        "errors": not_negative("n d"),
        "origins": Numbers("Paths"),
        "dates": Numbers("n", lambda dates: np.abs(dates) < 1e15),
        "inputs": Numbers("n Inputs"),
        "input_names": Many(TEXT),
        "units": Many(TEXT),
    },
    rules.series,
    optional=("spans", "errors", "origins", "dates", "inputs", "input_names", "units"),
)
SELECTION = Record("Selection", Selection, {"gains": Named(NUMBER), "rivals": Many(TEXT), "inertia_odds": NUMBER})
SHOCKS = Record(
    "Shocks",
    Shocks,
    {
        **dict.fromkeys(("rate", "season_frequency"), not_negative("")),
        **dict.fromkeys(("share", "wander", "renewal"), Numbers("", lambda own: (own >= 0) & (own < 1))),
        **dict.fromkeys(("jump_sd", "outlier_scale"), positive("d")),
        "jump_mean": Numbers("d"),
        "center": Numbers("", lambda own: np.abs(own) < 50),
        "spread": Numbers("", lambda own: (own >= 0) & (own < 10)),
        "season": Numbers("4", lambda own: np.abs(own) < 10),
    },
)
DRIVE = Record(
    "Drive",
    Drive,
    {
        "span": Numbers("2"),
        "anchor": Numbers(""),
        "frequency": not_negative(""),
        "inputs": WHOLE,
        "changing": FLAG,
        "periodic": FLAG,
    },
)
HIDDEN = Record(
    "Hidden",
    Hidden,
    {
        "effects": Many(EFFECT),
        "longest": NUMBER,
        "states": Numbers("K s"),
        "scale": positive("s"),
        "settled": FLAG,
        "following": FLAG,
        "shocks": SHOCKS,
        "drive": DRIVE,
        "drivers": Numbers("K p"),
        "unsupported": Many(words("forcing", "changing_drift")),
    },
    optional=("shocks", "drive", "drivers", "unsupported"),
)
DTYPE = words("float64", "float32")
VARIABLES = Named(
    Row(Variable, (Many(TEXT), Numbers(None, lambda values: ~np.isnan(values), ("float64", "int64", "int32"))))
)
_ORIGIN = {"versions": TEXT, "source": TEXT, "command": TEXT}
SAMPLER_RUN = Record(
    None,
    SamplerRun,
    {"chains": COUNT, "warmup": WHOLE, "draws": COUNT, "thin": COUNT, "seed": WHOLE, "dtype": DTYPE, **_ORIGIN},
    optional=("source", "command"),
)
MAP_RUN = Record(
    None,
    MapRun,
    {"penalty": PENALTY, "noise_penalty": PENALTY, "loss_trace": Numbers("Steps"), "converged": FLAG, **_ORIGIN},
    optional=("source", "command"),
)
FIT = Record(
    None,
    Estimate,
    {
        "series": SERIES,
        "model": MODEL,
        "drift": FIELD,
        "noise": NOISE_FIELD,
        "centers": optional(Numbers("m s")),
        "variables": VARIABLES,
        "statistics": VARIABLES,
        "method": TEXT,
        "run": OneOf(SAMPLER_RUN, MAP_RUN),
        "function_values": FUNCTION_VALUES,
        "selection": SELECTION,
        "hidden": HIDDEN,
        "knobs": Numbers("chain draw Knobs"),
        "extras": Numbers("chain draw Extras"),
        "driven": Record("Driven", Driven, {"drift": DRIVEN_FIELD, "noise": DRIVEN_FIELD}),
    },
    rules.estimate,
    optional=("selection", "hidden", "knobs", "extras", "driven"),
)

# A checkpoint. States and draws are checked against the plan that they belong to, by `rules.like`.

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
