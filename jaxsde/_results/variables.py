"""A run's raw draws, as the named quantities that users see, in their units."""

import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.field import Field
from jaxsde._functions.frame import Monomials, change_of_origin
from jaxsde._inference import adaptive, gibbs
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.beliefs import AMPLITUDES
from jaxsde._planning.gibbs_job import GibbsDecoder
from jaxsde._results.estimate import Variable, Variables


def monomial_units(monomials: Monomials) -> np.ndarray:
    """What a coefficient is divided by to multiply plain powers of x - origin, or of an angle's sine and 1 - cosine."""
    frame = monomials.frame
    radius = np.where(frame.periods > 0, frame.periods / (2 * np.pi), 1.0)
    return monomials.norms * np.prod((frame.scale / radius)[frame.owners] ** monomials.powers, axis=1)


def argument_axis(states: np.ndarray, dim: int) -> str:
    """The name of the last axis of `states`, which under inertia is longer than the series' own."""
    return "coordinate" if states.shape[-1] == dim else "argument"


def trend_variable(coefficients: np.ndarray, trend: object, dim: int, state: np.ndarray | None = None) -> Variables:
    """From the trend's flat coefficients, (chain, draw, ·). A user's own trend is tried on `state`, (1, s)."""
    if isinstance(trend, Monomials):
        by_output = coefficients.reshape(*coefficients.shape[:2], dim, -1)
        return {"trend": Variable(("coordinate", "term"), by_output / monomial_units(trend))}
    assert callable(trend)
    if trend(state).ndim == 3:
        return {"trend": Variable(("term",), coefficients)}
    return {"trend": Variable(("coordinate", "term"), coefficients.reshape(*coefficients.shape[:2], dim, -1))}


def gibbs_variables(decoder: GibbsDecoder, raw: gibbs.Draw, dim: int, rows: float) -> tuple[Variables, Variables]:
    variables: Variables = {}
    if raw.tau2 is not None:
        variables["tau2"] = Variable((), raw.tau2.astype(float))
    if decoder.lengthscales is not None:
        variables["lengthscale"] = Variable(
            (argument_axis(decoder.centers, dim),), decoder.lengthscales[raw.lengthscale_index]
        )
    if raw.trend is not None:
        variables |= trend_variable(raw.trend.astype(float), decoder.basis.trend, dim, decoder.centers[:1])
    if raw.beta is not None:
        weights = raw.beta[:, :, : len(decoder.centers)].astype(float, copy=False)
        variables["beta"] = Variable(("center", "coordinate"), weights)
    noise_cov = raw.noise_cov.astype(float)
    misfit = np.trace(np.linalg.solve(noise_cov, raw.scatter), axis1=-2, axis2=-1)
    total = decoder.log_constant - 0.5 * (rows * np.linalg.slogdet(noise_cov)[1] + misfit)
    return variables, {"total_log_likelihood": Variable((), total)}


def adaptive_variables(
    decoder: AdaptiveDecoder, raw: adaptive.Draw, drift: Field, dim: int
) -> tuple[Variables, Variables]:
    assert drift.columns is not None
    assert isinstance(drift.basis, Dictionary)
    monomials, slots = drift.basis.monomials, raw.atoms.shape[-1]
    columns, values = drift.columns[..., :slots], drift.coefficients[..., :slots]
    trend = np.zeros((*columns.shape[:3], len(drift.basis.powers)))
    chosen = np.nonzero((columns < trend.shape[-1]) & (values != 0))
    np.add.at(trend, (*chosen[:3], columns[chosen]), values[chosen])
    trend, plain = np.split(trend, [len(monomials.norms)], axis=-1)
    if drift.basis.plain is not None:
        mixing = change_of_origin(drift.basis.plain, monomials)
        used = np.flatnonzero(mixing.any(axis=1))
        trend[..., used] += np.einsum("...j,kj->...k", plain, mixing[used])
    variables = trend_variable(trend, monomials, dim)
    variables["tau2"] = Variable(("coordinate",), (AMPLITUDES[raw.amplitude] * decoder.unit) ** 2)
    if len(decoder.lengthscale) > 1:
        variables["relative_lengthscale"] = Variable(("coordinate",), decoder.lengthscale[raw.kernel])
    if raw.anchored is not None:
        variables["zero_at_origin"] = Variable(("coordinate",), raw.anchored)
    return variables, {"num_terms": Variable(("coordinate",), np.count_nonzero(values, axis=-1))}
