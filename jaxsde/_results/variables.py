"""Turn a sampler's raw draws into the named variables that users see through ArviZ, in the units of the data."""

import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Monomials, change_of_origin
from jaxsde._inference import adaptive, gibbs
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.adaptive_prior import AMPLITUDES
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._results.estimate import Variable, Variables


def monomial_units(monomials: Monomials) -> np.ndarray:
    """Return the factors (q,) that take the q standardised monomials to the units of the data.

    A coefficient that is divided by its factor multiplies plain powers of x - origin; or for an angle, powers of its
    sine and of 1 - its cosine.
    """
    frame = monomials.frame
    radius = np.where(frame.periods > 0, frame.periods / (2 * np.pi), 1.0)
    axis_units = (frame.scale / radius)[frame.axis_coordinates]
    return monomials.norms * np.prod(axis_units**monomials.powers, axis=1)


def state_axis_name(states: np.ndarray, dim: int) -> str:
    """Return ArviZ's name for the last axis of `states`. Under inertia that is longer than the series' `dim`."""
    return "coordinate" if states.shape[-1] == dim else "argument"


def trend_variable(coefficients: np.ndarray, trend: object, dim: int, state: np.ndarray | None = None) -> Variables:
    """Return the variable "trend", with named axes and in the units of the data.

    Args:
        coefficients: (chain, draw, ...), the coefficients of the trend, for one coordinate after another.
        trend: Its monomials, or the user's basis functions.
        dim: The number of coordinates, d.
        state: (1, s), a state at which to try the user's functions, to learn whether they give scalars or vectors.
    """
    by_coordinate_shape = (*coefficients.shape[:2], dim, -1)
    if isinstance(trend, Monomials):
        values = coefficients.reshape(by_coordinate_shape) / monomial_units(trend)
        return {"trend": Variable(("coordinate", "term"), values)}
    assert callable(trend)
    terms_are_vectors = trend(state).ndim == 3
    if terms_are_vectors:  # each has one coefficient, which the coordinates share
        return {"trend": Variable(("term",), coefficients)}
    return {"trend": Variable(("coordinate", "term"), coefficients.reshape(by_coordinate_shape))}


def gibbs_variables(
    decoder: GibbsDecoder, raw: gibbs.Draw, dim: int, num_increments: float
) -> tuple[Variables, Variables]:
    """Return the posterior variables and the sampler's statistics, from the `raw` draws of an explicit model."""
    variables: Variables = {}
    if raw.tau2 is not None:
        variables["tau2"] = Variable((), raw.tau2.astype(float))
    if decoder.lengthscales is not None:
        axis_name = state_axis_name(decoder.centers, dim)
        variables["lengthscale"] = Variable((axis_name,), decoder.lengthscales[raw.lengthscale_index])
    if raw.trend is not None:
        variables |= trend_variable(raw.trend.astype(float), decoder.basis.trend, dim, decoder.centers[:1])
    if raw.beta is not None:
        weights = raw.beta[:, :, : len(decoder.centers)].astype(float, copy=False)  # without the padding
        variables["beta"] = Variable(("center", "coordinate"), weights)

    noise_cov = raw.noise_cov.astype(float)
    squared_distance = np.trace(np.linalg.solve(noise_cov, raw.scatter), axis1=-2, axis2=-1)
    log_determinant = np.linalg.slogdet(noise_cov)[1]
    log_likelihood = decoder.log_constant - 0.5 * (num_increments * log_determinant + squared_distance)
    return variables, {"total_log_likelihood": Variable((), log_likelihood)}


def _monomial_coefficients(dictionary: Dictionary, columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Gather sparse draws into a coefficient for each of a dictionary's monomials, (chain, draw, d, q).

    Args:
        dictionary: The candidate terms. Its first columns are its monomials about the centre, and then any about 0.
        columns: (chain, draw, d, slots), each draw's terms, as columns of the dictionary. A slot holds one term.
        coefficients: The same shape, the coefficient in each slot.
    """
    num_columns = len(dictionary.powers)
    dense = np.zeros((*columns.shape[:3], num_columns))
    slots = np.nonzero((columns < num_columns) & (coefficients != 0))
    np.add.at(dense, (*slots[:3], columns[slots]), coefficients[slots])
    about_center, about_zero = np.split(dense, [len(dictionary.monomials.norms)], axis=-1)
    if dictionary.plain is not None:
        change_of_basis = change_of_origin(dictionary.plain, dictionary.monomials)
        affected = np.flatnonzero(change_of_basis.any(axis=1))
        about_center[..., affected] += np.einsum("...j,kj->...k", about_zero, change_of_basis[affected])
    return about_center


def adaptive_variables(
    decoder: AdaptiveDecoder, raw: adaptive.Draw, drift: Field, dim: int
) -> tuple[Variables, Variables]:
    """Return the posterior variables and the sampler's statistics, from the `raw` draws of the adaptive prior."""
    assert drift.columns is not None
    assert isinstance(drift.basis, Dictionary)
    num_slots = raw.atoms.shape[-1]  # a draw's single terms come first, and its kernel's columns after them
    coefficients = drift.coefficients[..., :num_slots]
    trend = _monomial_coefficients(drift.basis, drift.columns[..., :num_slots], coefficients)

    variables = trend_variable(trend, drift.basis.monomials, dim)
    variables["tau2"] = Variable(("coordinate",), (AMPLITUDES[raw.amplitude] * decoder.unit) ** 2)
    if len(decoder.lengthscale) > 1:
        variables["relative_lengthscale"] = Variable(("coordinate",), decoder.lengthscale[raw.kernel])
    if raw.anchored is not None:
        variables["zero_at_origin"] = Variable(("coordinate",), raw.anchored)
    return variables, {"num_terms": Variable(("coordinate",), np.count_nonzero(coefficients, axis=-1))}
