"""The schema of a saved fit: every record that it may hold, with the fields, shapes and ranges of each.

`kinds` explains the building blocks, and `FIT`, at the end, describes the whole file. Nothing but the classes named
here, in `legacy` and in the registry of the effects is ever built, so a file runs no code.

The names in quotes belong to the files, and the classes beside them to the code. So a class can be renamed freely. To
rename one of its fields, add it to the record's `attributes`; to reshape it, give the record `to_fields` and
`from_fields`. To change what a file holds, add a function to `migrations`.

An axis that is named with a capital has one size within its record. These have one size throughout a file:

    n: The rows of the series.
    d: Its columns.
    s: The coordinates that the drift and the noise take: d, or 2d under inertia.
    p: The drivers, on which they depend besides: measured inputs, the time, and a forcing's phase.
    m: The kernel's centres.
    chain, draw: The chains, and the draws of each.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsde import kernels, noise, penalties, priors, trends
from jaxsde._data.series import Series
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.drive import Drive
from jaxsde._functions.expansion import KernelBasis, KernelFeatures, UserTerms
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.noise_field import LearnedNoise, ShapedNoise
from jaxsde._functions.products import Products
from jaxsde._model.effects.choice import EFFECT_KINDS
from jaxsde._model.effects.effect import Effect
from jaxsde._model.model import Model
from jaxsde._planning.statespace.setup import FilterSetup, Selection
from jaxsde._results.estimate import Driven, Estimate, MapRun, SamplerRun, Variable
from jaxsde._storage import legacy, rules
from jaxsde._storage.kinds import (
    FLAG,
    NON_NEGATIVE_INT,
    NUMBER,
    POSITIVE_INT,
    TEXT,
    DictOf,
    FloatArray,
    NumberArray,
    OneOf,
    PositionalRecord,
    Record,
    TupleOf,
    UserFunction,
    index_array,
    literal,
    non_nan_array,
    non_negative_array,
    or_none,
    positive_array,
)

# The model. Its classes check their own ranges.

# A number, a vector or a matrix.
SCALE = OneOf(NUMBER, TupleOf(OneOf(NUMBER, TupleOf(NUMBER))))
LENGTHSCALE = OneOf(SCALE, literal("learn"))
STATIONARY_KERNEL = OneOf(
    Record("kernels.Gaussian", kernels.Gaussian, {"lengthscale": LENGTHSCALE}),
    Record("kernels.Matern", kernels.Matern, {"lengthscale": LENGTHSCALE, "nu": NUMBER}),
)
UNMIXED_KERNEL = OneOf(
    STATIONARY_KERNEL, Record("kernels.Custom", kernels.Custom, {"function": UserFunction("kernel")})
)
KERNEL = OneOf(
    UNMIXED_KERNEL, Record("kernels.Separable", kernels.Separable, {"kernel": STATIONARY_KERNEL, "matrix": SCALE})
)
WEIGHT_PRIOR = OneOf(
    Record("priors.Normal", priors.Normal, {"scale": SCALE}),
    Record("priors.StudentT", priors.StudentT, {"df": NUMBER, "scale": SCALE, "scalar": FLAG}),
    Record(
        "priors.Horseshoe",
        priors.Horseshoe,
        dict.fromkeys(("local_tail", "local_peak", "local_rate", "global_tail", "global_peak", "global_rate"), NUMBER),
    ),
)
NOISE_SHAPE = or_none(UserFunction("shape"))
KNOWN_DRIFT = or_none(UserFunction("known_drift"))
NOISE = OneOf(
    Record("noise.Parametric", noise.Parametric, {"df": or_none(NUMBER), "scale": SCALE, "shape": NOISE_SHAPE}),
    Record("noise.Learned", noise.Learned, {}),
)
TREND = OneOf(
    Record("trends.Polynomial", trends.Polynomial, {"degree": NON_NEGATIVE_INT, "origin": or_none(TupleOf(NUMBER))}),
    Record("trends.Basis", trends.Basis, {"function": UserFunction("basis"), "scale": or_none(NUMBER)}),
)
# An effect's parameter: None if it is to be learned, or else one number, a number or None for each column, or a
# matrix.
COLUMN_PARAMETER = or_none(OneOf(NUMBER, TupleOf(or_none(OneOf(NUMBER, TupleOf(NUMBER))))))


def _effect_record(kind: type[Effect]) -> Record:
    """Return the record of one class of effects, under its public name.

    A parameter that is to be learned is left out, so a class can gain one with no change to the format.
    """
    parameters = dataclasses.fields(kind)
    fields = {parameter.name: COLUMN_PARAMETER for parameter in parameters}
    optional = tuple(parameter.name for parameter in parameters if parameter.default is None)
    return Record(f"effects.{kind.__name__}", kind, fields, optional=optional)


EFFECT = OneOf(*map(_effect_record, EFFECT_KINDS.values()))
EFFECT_NAME = literal(*EFFECT_KINDS)
# Values or draws of the effects' parameters, by the effect's name and then the parameter's.
EFFECT_VALUES = DictOf(DictOf(FloatArray(None)))
MODEL = Record(
    "Model",
    Model,
    {
        "kernel": KERNEL,
        "prior": OneOf(WEIGHT_PRIOR, Record("priors.Adaptive", priors.Adaptive, {})),
        "noise": NOISE,
        "trend": or_none(TREND),
        "known_drift": KNOWN_DRIFT,
        "finite_step": FLAG,
        "centers": or_none(OneOf(POSITIVE_INT, literal("all"))),
        "effects": TupleOf(OneOf(EFFECT, literal("auto"))),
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
        {"strength": NUMBER, "free": or_none(NumberArray(None)), "operator": or_none(UserFunction("penalty"))},
    ),
    Record("penalties.Custom", penalties.Custom, {"function": UserFunction("penalty"), "of": TEXT}),
)
# The values of the user's functions at a few states, by which they are recognised when they are passed again.
FUNCTION_VALUES = DictOf(NumberArray(None))

# The fitted functions: their bases, and the draws of their coefficients.


def _frame_record(coordinate_axis: str) -> Record:
    """Return the record of the centres, scales and periods that standardise the state ("s") or the drivers ("p")."""
    fields = {
        "center": NumberArray(coordinate_axis),
        "scale": positive_array(coordinate_axis),
        "periods": non_negative_array(coordinate_axis),
    }
    return Record("Frame", Frame, fields)


def _monomials_record(coordinate_axis: str) -> Record:
    """Return the record of monomials in the state (`coordinate_axis` is "s") or in the drivers ("p")."""
    fields = {
        "frame": _frame_record(coordinate_axis),
        "powers": index_array("Terms Axes"),
        "norms": positive_array("Terms"),
    }
    return Record("Monomials", Monomials, fields, rules.check_monomials)


def _dictionary_record(coordinate_axis: str) -> Record:
    """Return the record of the default model's candidate functions of the state ("s") or of the drivers ("p").

    With u the standardised coordinates, the axis "Affine" runs over (u, 1), and "Quadratic" over (u², u, 1).
    """
    monomials = _monomials_record(coordinate_axis)
    fields = {
        "frame": _frame_record(coordinate_axis),
        "monomials": monomials,
        "kernel": STATIONARY_KERNEL,
        "steps": NumberArray("Affine Steps"),
        "kinks": NumberArray("Affine Kinks"),
        "kink_widths": positive_array("Kinks"),
        "wells": NumberArray("Affine Wells"),
        "sections": NumberArray("Quadratic Sections"),
        "plain": monomials,
    }
    return Record("Dictionary", Dictionary, fields, rules.check_dictionary, optional=("plain",))


MONOMIALS = _monomials_record("s")
DICTIONARY = _dictionary_record("s")
PRODUCTS = Record(
    "Products",
    Products,
    {"state": DICTIONARY, "driver": _dictionary_record("p"), "pairs": index_array("2 Pairs")},
    rules.check_products,
)
KERNEL_FEATURES = Record(
    "KernelFeatures",
    KernelFeatures,
    {
        "kernel": UNMIXED_KERNEL,
        "pivots": NumberArray("Pivots s"),
        "outputs": or_none(index_array("Pivots")),
        "whitening": NumberArray("Pivots PaddedRank"),
        "periods": non_negative_array("s"),
    },
    rules.check_kernel_features,
)
USER_TERMS = Record(
    "UserTerms", UserTerms, {"function": UserFunction("basis"), "dim": or_none(POSITIVE_INT)}, optional=("dim",)
)
KERNEL_BASIS = Record(
    "KernelBasis",
    KernelBasis,
    {
        "blocks": TupleOf(KERNEL_FEATURES),
        "trend": or_none(OneOf(MONOMIALS, USER_TERMS)),
        "mixing": or_none(NumberArray("d d")),
        "rank": POSITIVE_INT,
        "size": POSITIVE_INT,
    },
    rules.check_kernel_basis,
)
FIELD = Record(
    "Field",
    Field,
    {
        "basis": OneOf(DICTIONARY, KERNEL_BASIS),
        "coefficients": NumberArray("chain draw Rows Terms"),
        "columns": or_none(index_array("chain draw Rows Terms")),
        "known": KNOWN_DRIFT,
    },
    rules.check_field,
)
# A function of the state and the drivers.
DRIVEN_FIELD = replace(
    FIELD, fields={**FIELD.fields, "basis": PRODUCTS, "columns": index_array("chain draw Rows Terms")}
)
NOISE_FIELD = OneOf(
    Record(
        "ShapedNoise",
        ShapedNoise,
        {"noise_cov": NumberArray("chain draw d d"), "shape": NOISE_SHAPE},
        rules.check_shaped_noise,
    ),
    Record(
        "LearnedNoise", LearnedNoise, {"parameters": FIELD, "bounds": non_nan_array("2 s")}, rules.check_learned_noise
    ),
)

# The series, the effects, and the fit as a whole.

_MAX_DATE_SECONDS = 1e15  # from 1970: tens of millions of years, which still fit in 64 bits as milliseconds

# The time from each row to the next, with NaN where there is none.
TIME_STEPS = NumberArray("n", lambda steps: ~np.isinf(steps) & ~(steps <= 0))
SERIES = Record(
    "Series",
    Series,
    {
        "values": NumberArray("n d", lambda values: ~np.isinf(values)),  # NaN marks a missing value
        "steps": TIME_STEPS,
        "path_starts": index_array("Paths"),
        "names": TupleOf(TEXT),
        "periods": non_negative_array("d"),
        "time_unit": TEXT,
        "notes": TupleOf(TEXT),
        "spans": TIME_STEPS,
        "errors": non_negative_array("n d"),
        "origins": NumberArray("Paths"),
        "dates": NumberArray("n", lambda dates: np.abs(dates) < _MAX_DATE_SECONDS),
        "inputs": NumberArray("n Inputs"),
        "input_names": TupleOf(TEXT),
        "units": TupleOf(TEXT),
    },
    rules.check_series,
    optional=("spans", "errors", "origins", "dates", "inputs", "input_names", "units"),
)
# The evidence on which effects="auto" chose.
SELECTION = Record(
    "Selection",
    Selection,
    {"gains": DictOf(NUMBER), "rivals": TupleOf(TEXT), "inertia_odds": NUMBER, "failed": TupleOf(TEXT)},
    optional=("failed",),
)
# Which drivers there are, and how the time and a forcing's phase are measured.
DRIVE = Record(
    "Drive",
    Drive,
    {
        "span": NumberArray("2"),
        "anchor": NumberArray(""),
        "frequency": non_negative_array(""),
        "inputs": NON_NEGATIVE_INT,
        "changing": FLAG,
        "periodic": FLAG,
    },
)
# What it takes to run the filter for the hidden state again.
HIDDEN = Record(
    "Hidden",
    FilterSetup,
    {
        "effects": TupleOf(EFFECT),
        "longest": NUMBER,
        "states": NumberArray("States s"),
        "scale": positive_array("s"),
        "settled": FLAG,
        "following": FLAG,
        "drive": DRIVE,
        "drivers": NumberArray("States p"),
        "unsupported": TupleOf(EFFECT_NAME),
    },
    optional=("drive", "drivers", "unsupported"),
    attributes={"longest": "longest_substep", "following": "variances_follow_noise"},
)
DTYPE = literal("float64", "float32")
# The draws that ArviZ shows, by name. Each variable is the names of its axes, and its values.
VARIABLE_VALUES = NumberArray(None, lambda values: ~np.isnan(values), ("float64", "int64", "int32"))
VARIABLES = DictOf(PositionalRecord(Variable, (TupleOf(TEXT), VARIABLE_VALUES)))
# How a fit was made: the libraries' versions, and the data file and command line if a command made it.
_PROVENANCE_FIELDS = {"versions": TEXT, "source": TEXT, "command": TEXT}
SAMPLER_RUN = Record(
    None,
    SamplerRun,
    {
        "chains": POSITIVE_INT,
        "warmup": NON_NEGATIVE_INT,
        "draws": POSITIVE_INT,
        "thin": POSITIVE_INT,
        "seed": NON_NEGATIVE_INT,
        "dtype": DTYPE,
        **_PROVENANCE_FIELDS,
    },
    optional=("source", "command"),
)
MAP_RUN = Record(
    None,
    MapRun,
    {
        "penalty": PENALTY,
        "noise_penalty": PENALTY,
        "loss_trace": NumberArray("Steps"),
        "converged": FLAG,
        **_PROVENANCE_FIELDS,
    },
    optional=("source", "command"),
)


def _estimate_from_fields(effect_parameters: Any, **other_fields: Any) -> Estimate:
    """Return the estimate that has these fields in the file, with the flat draws of an older format put under names."""
    if isinstance(effect_parameters, legacy.FlatDraws):
        effect_parameters = effect_parameters.by_name(other_fields.get("filter_setup"), other_fields["series"])
    return Estimate(effect_parameters=effect_parameters, **other_fields)


FIT = Record(
    None,
    Estimate,
    {
        "series": SERIES,
        "model": MODEL,
        "drift": FIELD,
        "noise": NOISE_FIELD,
        "centers": or_none(NumberArray("m s")),
        "variables": VARIABLES,
        "statistics": VARIABLES,
        "method": TEXT,
        "run": OneOf(SAMPLER_RUN, MAP_RUN),
        "function_values": FUNCTION_VALUES,
        "selection": SELECTION,
        "hidden": HIDDEN,
        "effect_parameters": or_none(OneOf(EFFECT_VALUES, legacy.FLAT_DRAWS)),
        "driven": Record("Driven", Driven, {"drift": DRIVEN_FIELD, "noise": DRIVEN_FIELD}),
    },
    rules.check_estimate,
    optional=("selection", "hidden", "driven"),
    from_fields=_estimate_from_fields,
    attributes={"hidden": "filter_setup"},
)
