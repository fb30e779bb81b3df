"""Checks that the fields of each record in a loaded fit agree with one another.

`schema` has already checked each field alone, for its type, shape and range. Every check here raises `DamagedFile`
at the first disagreement. Compiled code trusts its indices, so none goes unchecked.
"""

import numpy as np

from jaxsde._data.series import MAX_DIM, Series, row_inputs, spans, usable
from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.expansion import KernelBasis, KernelFeatures, UserTerms
from jaxsde._functions.field import Field, FunctionBasis
from jaxsde._functions.frame import Monomials
from jaxsde._functions.noise_field import LearnedNoise, ShapedNoise, num_covariance_parameters
from jaxsde._functions.products import Products
from jaxsde._model.effects.composition import structure_of
from jaxsde._results.estimate import Estimate, MapRun
from jaxsde._storage.effect_rules import check_effect_draws, check_filter
from jaxsde._storage.kinds import expect
from jaxsde.kernels import Custom
from jaxsde.priors import Adaptive, Horseshoe
from jaxsde.trends import MAX_DEGREE

_VARIABLE_AXES = {"coordinate", "argument", "center", "term"}  # those that may follow a variable's chain and draw


def check_series(series: Series) -> None:
    """Check that a series' names, paths, steps and dates go with its values, and that it could be fitted."""
    num_rows, dim = series.values.shape
    has_right_units = not series.units or len(series.units) == dim
    expect(0 < dim <= MAX_DIM and len(series.names) == dim and has_right_units, "the names do not match the columns")

    starts = series.path_starts
    starts_at_first_row = len(starts) > 0 and starts[0] == 0
    expect(starts_at_first_row and (np.diff(starts) >= 0).all() and starts[-1] <= num_rows, "paths are amiss")

    starts_step = np.isfinite(series.steps)
    is_complete = np.isfinite(series.values).all(axis=1)
    next_is_complete = np.append(is_complete[1:], False)
    expect(not (starts_step & ~(is_complete & next_is_complete)).any(), "a step touches a missing value")

    time_to_next_row = spans(series)
    expect(
        np.isnan(time_to_next_row[-1]) and np.array_equal(time_to_next_row[starts_step], series.steps[starts_step]),
        "the times disagree",
    )
    expect(len(series.input_names) == row_inputs(series).shape[1] <= MAX_DIM, "the names do not match the inputs")
    expect(series.dates is None or np.ptp(series.dates) > 0, "the dates stand still")
    usable(series)  # this raises if the series is too short, or a column is constant


def check_monomials(monomials: Monomials) -> None:
    """Check that there is a power for each axis of the frame, and that none is too high."""
    num_axes = len(monomials.frame.axis_coordinates)
    expect(monomials.powers.shape[1] == num_axes, "the powers do not match the coordinates")
    expect(len(monomials.powers) > 0 and monomials.powers.max() <= MAX_DEGREE, "a power is out of range")


def check_dictionary(dictionary: Dictionary) -> None:
    """Check that every family of functions in a dictionary takes as many axes as its frame has."""
    num_axes = len(dictionary.frame.axis_coordinates)
    expect(
        all(monomials.powers.shape[1] == num_axes for monomials in dictionary.polynomials),
        "the monomials do not match the coordinates",
    )
    expect(
        len(dictionary.steps) == num_axes + 1 and len(dictionary.sections) == 2 * num_axes + 1,
        "the shapes do not match the coordinates",
    )
    expect(dictionary.wells.shape[1] <= dictionary.sections.shape[1], "there are more wells than envelopes")


def check_products(products: Products) -> None:
    """Check that each product pairs a function of the state and a function of the drivers that both exist."""
    dictionary_sizes = (products.state.size, products.driver.size)
    expect(
        products.size >= products.state.size and (products.pairs.max(axis=1) < dictionary_sizes).all(),
        "a column is out of range",
    )


def check_kernel_features(features: KernelFeatures) -> None:
    """Check that a built-in kernel can be evaluated at its pivots, or that a user's kernel has the outputs named."""
    dim = features.pivots.shape[1]
    if isinstance(features.kernel, Custom):
        expect(features.outputs is None or (features.outputs < dim).all(), "an output is out of range")
    else:
        first_pivot = features.pivots[:1]
        expect(features.outputs is None and features.kernel(first_pivot, first_pivot).size, "the kernel does not fit")


def check_kernel_basis(basis: KernelBasis) -> None:
    """Check that the rank and the size that a kernel basis states are those of its blocks and its trend."""
    # With a mixing matrix, each scalar function appears once for every output.
    num_copies = 1 if basis.mixing is None else len(basis.mixing)
    block_ranks = {block.whitening.shape[1] * (num_copies if block.outputs is None else 1) for block in basis.blocks}
    expect(block_ranks == {basis.rank}, "the blocks are not of the rank stated")
    expect(basis.mixing is not None or all(block.outputs is None for block in basis.blocks), "the mixing is missing")

    num_trend_columns = basis.size - basis.rank * len(basis.blocks)
    if isinstance(basis.trend, UserTerms):
        has_right_size = num_trend_columns > 0  # the user's function may be absent, so its terms cannot be counted
    elif isinstance(basis.trend, Monomials):
        has_right_size = num_trend_columns == len(basis.trend.norms) * num_copies
    else:
        has_right_size = num_trend_columns == 0
    expect(has_right_size, "the size is not that of the parts")


def check_field(field: Field) -> None:
    """Check that each of a fitted function's coefficients belongs to a column of its basis."""
    expect(field.coefficients.size, "there are no coefficients")
    if field.columns is None:
        expect(field.coefficients.shape[-1] == field.basis.size, "the coefficients do not match the basis")
    else:
        expect(field.columns.max() < field.basis.size, "a column is out of range")


def check_shaped_noise(noise: ShapedNoise) -> None:
    """Check that every draw of the noise's covariance is positive definite."""
    expect(noise.noise_cov.size and (np.linalg.slogdet(noise.noise_cov)[0] > 0).all(), "the noise is singular")
    np.linalg.cholesky(noise.noise_cov)  # this raises on an indefinite matrix, whose determinant can be positive


def check_learned_noise(noise: LearnedNoise) -> None:
    """Check that a learned noise has its bounds in order, and no known drift added to it."""
    expect(
        (noise.bounds[0] <= noise.bounds[1]).all() and noise.parameters.known is None, "the noise's bounds are amiss"
    )


def check_estimate(estimate: Estimate) -> None:
    """Check that a fit's drift, noise, effects and variables go with its series, its model and one another."""
    dim = estimate.series.dim
    _check_effects(estimate)
    num_arguments = structure_of(estimate.effects, dim).num_arguments
    expect(
        _num_outputs(estimate.drift) == dim and _num_arguments(estimate.drift.basis) == num_arguments,
        "the drift does not match the series",
    )
    if estimate.driven is not None:
        output_counts = [_num_outputs(function) for function in estimate.driven]
        expect(output_counts == [dim, num_covariance_parameters(dim)], "the driven functions are misshapen")
    if isinstance(estimate.noise, LearnedNoise):
        num_noise_outputs = _num_outputs(estimate.noise.parameters)
        expect(num_noise_outputs == num_covariance_parameters(dim), "the noise does not match the series")
    needs_centers = isinstance(estimate.run, MapRun) or not isinstance(estimate.model.prior, Adaptive)
    expect((estimate.centers is not None) == needs_centers, "the centres do not match the model")
    _check_variable_shapes(estimate)
    _check_required_variables(estimate)


def _num_outputs(field: Field) -> int:
    """Return how many values a fitted function has at one point."""
    mixing = field.basis.mixing if isinstance(field.basis, KernelBasis) else None
    outputs_per_row = 1 if mixing is None else len(mixing)
    return field.coefficients.shape[2] * outputs_per_row


def _num_arguments(basis: FunctionBasis) -> int:
    """Return how many coordinates the functions of a basis take."""
    assert isinstance(basis, KernelBasis | Dictionary)
    if isinstance(basis, KernelBasis):
        return basis.blocks[0].pivots.shape[1]
    return len(basis.frame.center)


def _check_effects(estimate: Estimate) -> None:
    """Check that a fit has a filter if it needs one, and that the draws of its effects' parameters are in range."""
    filter_setup = estimate.filter_setup
    series = estimate.series
    expect(
        (filter_setup is None) == (estimate.effect_parameters is None),
        "the filter and its parameters do not go together",
    )
    if filter_setup is not None and estimate.effect_parameters is not None:
        check_filter(filter_setup, series, estimate.model)
        chains_and_draws = estimate.drift.coefficients.shape[:2]
        check_effect_draws(filter_setup.effects, estimate.effect_parameters, series.dim, chains_and_draws)

    expect((estimate.driven is None) == (estimate.drive is None), "the drivers and their functions do not go together")
    if filter_setup is None:
        expect(series.inputs is None, "the filter is missing")


def _check_variable_shapes(estimate: Estimate) -> None:
    """Check that each named variable and statistic has the drift's chains and draws, and the axes that it names."""
    axis_sizes = {
        "coordinate": estimate.series.dim,
        "center": 0 if estimate.centers is None else len(estimate.centers),
        "argument": _num_arguments(estimate.drift.basis),
    }
    if estimate.monomials is not None:
        axis_sizes["term"] = len(estimate.monomials.norms)
    chains_and_draws = estimate.drift.coefficients.shape[:2]
    for name, (axes, values) in (estimate.variables | estimate.statistics).items():
        expect(name.isidentifier() and len(set(axes)) == len(axes) == values.ndim - 2, f"{name!r} has the wrong axes")
        expect(set(axes) <= _VARIABLE_AXES, f"{name} has an unknown axis")
        draw_shape = tuple(axis_sizes.setdefault(axis, size) for axis, size in zip(axes, values.shape[2:], strict=True))
        expect(values.shape == chains_and_draws + draw_shape, f"{name} has the wrong shape")


def _check_required_variables(estimate: Estimate) -> None:
    """Check that a fit has the named variables that its model and its method call for."""
    variables = estimate.variables
    basis = estimate.drift.basis
    has_trend = not isinstance(basis, KernelBasis) or basis.trend is not None
    expect(has_trend == ("trend" in variables), "the trend and its coefficients do not go together")
    if estimate.monomials is not None:
        expect(variables["trend"].dims == ("coordinate", "term"), "the trend is misshapen")
    if isinstance(estimate.run, MapRun):
        expect("beta" in variables and estimate.run.loss_trace.size, "the weights or the losses are missing")
    elif isinstance(estimate.model.prior, Horseshoe):
        expect("tau2" in variables, "tau2 is missing")
