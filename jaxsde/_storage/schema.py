"""The saved format: every record that a fit may hold, with its fields, shapes and ranges.

The names in quotes belong to the files, and the classes beside them to the code. To rename or reshape a class, give its
record a `split` and a `join`. To change what a file holds, add a function to `migrations`. Nothing but these classes is
ever built, so a file runs no code.
"""

from dataclasses import replace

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
from jaxsde._likelihood.hidden.shocks import Shocks
from jaxsde._model.model import Model
from jaxsde._planning.hidden.selection import Selection
from jaxsde._planning.plan import Hidden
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
