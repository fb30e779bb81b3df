"""The rate of entropy production of a fit, ∫ p vᵀD⁻¹v, which measures how irreversible the process is.

Here p is the stationary density, v = J/p is the velocity of the stationary current J, and D = σσᵀ/2. The rate is a
squared norm of v, so the posterior variance of v adds to it twice over: once through the error of the posterior mean,
and once through each draw's distance from that mean. Both are taken off, and what would fall below 0 is 0.
"""

from typing import NamedTuple

import numpy as np

from jaxsde._dynamics.circle import current_and_affinity
from jaxsde._dynamics.plane import GRID_SIZES, Plane, extrapolate_to_zero_spacing
from jaxsde._dynamics.stationary_law import stationary_samples
from jaxsde._dynamics.subsets import ALL_DRAWS, coefficients_by_draw, evenly_spaced_draws, shrink_simulation_error
from jaxsde._functions.frame import Monomials
from jaxsde._functions.lowrank import inverse_root
from jaxsde._model.effects.composition import structure_of
from jaxsde._model.effects.form import Form
from jaxsde._results.circumstances import Circumstances
from jaxsde._results.derived import Irreversibility, Quantity
from jaxsde._results.estimate import Estimate
from jaxsde._support.errors import InputError
from jaxsde._support.threads import in_order

# The most draws that are solved, for one coordinate, for two, and for three or more.
_FULL_DRAWS = {1: ALL_DRAWS, 2: 400, 3: 48}
_BRIEF_DRAWS = {1: 1_000, 2: 100, 3: 20}

# Above two dimensions, v comes from a regression on the gradient of a potential φ (see `_rates_by_projection`).
# That is made of monomials and of Gaussian bumps along each coordinate. The monomials go up to the highest degree that
# needs no more than `_MAX_MONOMIALS`, and are scaled over some states of the record.
_MIN_DEGREE = 2
_MAX_DEGREE = 4
_MAX_MONOMIALS = 220
_NUM_SCALING_STATES = 2_000
_BUMP_CENTERS = np.linspace(-2.5, 2.5, 12)  # in standard deviations of the data
_DIFFERENCE_STEP = 1e-4  # of a central difference, in standard deviations of the data
_STATES_PER_PATH = 250  # of the simulation over which the potential is fitted


class EntropyProduction(NamedTuple):
    """The entropy production under evenly spaced posterior draws.

    Attributes:
        rate: (draws,), the rate per unit time, with its upward bias taken off.
        speed: (draws,), the mean speed round the circle, if the series is one angle. Otherwise None.
    """

    rate: np.ndarray
    speed: np.ndarray | None = None


def _obstacle(form: Form) -> str:
    """Return why a model of this form has no entropy production, or "" if it has one."""
    if form.order == 2:
        return "it depends on which forces would reverse with the velocity, and the record does not say"
    if form.force is not None:
        return "it depends on whether the hidden force is a bath's or a motor's, and the record does not say"
    if form.fraction is not None:
        return "it depends on whether the friction has the same memory as the noise, and the record does not say"
    if form.jumps is not None:
        return "jumps add to it in a way that their normal law cannot be trusted for"
    if form.regimes is not None:
        return "it depends on what drives the switches, and the record does not say"
    if form.frequency is not None:
        return "a forced system has no stationary state"
    return ""


def _why_undefined(estimate: Estimate) -> str:
    """Return the reason why one of the fit's effects leaves it no entropy production, or "" if none does."""
    for effect in estimate.effects:
        if obstacle := _obstacle(structure_of((effect,), estimate.series.dim)):
            return f"under {effect.name}: {obstacle}"
    return ""


def is_on_line(estimate: Estimate) -> bool:
    """Return whether the series has a single coordinate that is no angle, so that a diffusion has no current."""
    return estimate.series.dim == 1 and not estimate.series.periods[0]


def _squared_norm(velocity: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return vᵀD⁻¹v at each point, from v, (k, d), and σσᵀ, (k, d, d)."""
    return 2 * np.sum(velocity * np.linalg.solve(covariance, velocity[..., None])[..., 0], axis=-1)


def _flow_under_mean(estimate: Estimate, plane: Plane) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the point estimate's stationary probabilities and velocities on a grid, and its entropy production."""
    covariance = estimate.noise.typical(plane.points)
    probabilities, velocity = plane.stationary_flow(estimate.drift.mean(plane.points), covariance)
    return probabilities, velocity, probabilities @ _squared_norm(velocity, covariance)


def _rates_on_plane(estimate: Estimate, draws: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each draw's rate in two dimensions, with its bias, and the posterior variance of v in the metric D⁻¹."""
    coarse_size, medium_size, fine_size = GRID_SIZES
    *_, fine_rate = _flow_under_mean(estimate, Plane(estimate, fine_size))
    *_, medium_rate = _flow_under_mean(estimate, Plane(estimate, medium_size))
    plane = Plane(estimate, coarse_size)
    mean_probabilities, mean_velocity, coarse_rate = _flow_under_mean(estimate, plane)

    def rate_and_squared_distance(coefficients: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        """Solve one draw on the coarse grid. Its distance counts only where it and the mean both have probability."""
        drift, covariance = coefficients
        probabilities, velocity = plane.stationary_flow(drift, covariance)
        rate = probabilities @ _squared_norm(velocity, covariance)
        shared_probabilities = np.minimum(probabilities, mean_probabilities)
        return rate, shared_probabilities @ _squared_norm(velocity - mean_velocity, covariance)

    solutions = in_order(rate_and_squared_distance, coefficients_by_draw(estimate, draws, plane.points))
    rates, squared_distances = np.transpose(list(solutions))
    corrected_rates = rates + extrapolate_to_zero_spacing(medium_rate, fine_rate) - coarse_rate
    return corrected_rates, float(squared_distances.mean())


def _potential_monomials(estimate: Estimate) -> Monomials:
    """Return the monomials of which a potential is made."""
    states = estimate.states(_NUM_SCALING_STATES)
    monomials = Monomials.of(estimate.frame, states, _MIN_DEGREE)
    for degree in range(_MIN_DEGREE + 1, _MAX_DEGREE + 1):
        higher = Monomials.of(estimate.frame, states, degree)
        if len(higher.norms) > _MAX_MONOMIALS:
            break
        monomials = higher
    return monomials


def _potential_gradients(estimate: Estimate, monomials: Monomials, states: np.ndarray) -> np.ndarray:
    """Return the gradients at `states`, (n, d, q), of the q basis functions of a potential: monomials and bumps."""
    frame = estimate.frame
    bump_width = _BUMP_CENTERS[1] - _BUMP_CENTERS[0]

    def basis(points: np.ndarray) -> np.ndarray:
        """Evaluate the basis functions, leaving out the constant."""
        bumps = np.exp(-0.5 * ((frame.embed(points)[..., None] - _BUMP_CENTERS) / bump_width) ** 2)
        return np.hstack([monomials(points)[:, 1:], bumps.reshape(len(points), -1)])

    steps = _DIFFERENCE_STEP * np.diag(frame.scale)
    return np.stack([(basis(states + step) - basis(states - step)) / (2 * step.sum()) for step in steps], axis=1)


def _residual_mean_squares(gram: np.ndarray) -> np.ndarray:
    """Return what a regression leaves of the last two columns of a table, (2,), from the table's Gram matrix."""
    explained = np.sum((gram[-2:, :-2] @ inverse_root(gram[:-2, :-2])) ** 2, axis=1)
    return np.diag(gram)[-2:] - explained


def _non_gradient_squares(estimate: Estimate, monomials: Monomials, draw: int, states: np.ndarray) -> np.ndarray:
    """Return the mean squares that the nearest gradient flow D∇φ leaves of two fields, in the metric D⁻¹.

    Args:
        estimate: What the fit holds.
        monomials: The monomials of the potential φ.
        draw: The number of one posterior draw.
        states: (n, d), a sample of that draw's stationary law.

    Returns:
        (3, 2). The rows are for all the states, for their first half and for their second. The columns are for the
        draw's b - ∇·D, and for its b less the posterior mean of b.
    """
    drift = estimate.drift.taken(np.array([draw])).mean(states)
    covariance_at = estimate.noise.taken(np.array([draw])).typical
    divergence = sum(
        (covariance_at(states + step) - covariance_at(states - step))[:, k] / (4 * step[k])  # D is half of σσᵀ
        for k, step in enumerate(_DIFFERENCE_STEP * np.diag(estimate.frame.scale))
    )

    # With D = LLᵀ, this is an ordinary regression of L⁻¹ times each field on Lᵀ times the gradients.
    factor = np.linalg.cholesky(covariance_at(states) / 2)
    fields = np.stack([drift - divergence, drift - estimate.drift.mean(states)], axis=2)
    responses = np.linalg.solve(factor, fields)
    table = np.concatenate(
        [factor.swapaxes(1, 2) @ _potential_gradients(estimate, monomials, states), responses], axis=2
    )
    first_gram, second_gram = (half.T @ half * 2 / len(states) for half in table.reshape(2, -1, table.shape[2]))
    grams = [(first_gram + second_gram) / 2, first_gram, second_gram]
    return np.array([_residual_mean_squares(gram) for gram in grams])


def _rates_by_projection(estimate: Estimate, draws: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the same as `_rates_on_plane`, for three or more coordinates, from simulated stationary states.

    The velocity v is what is left of b - ∇·D after the nearest gradient flow D∇φ, in mean square over the draw's own
    stationary law.
    """
    monomials = _potential_monomials(estimate)

    def squares_of_draw(draw_and_samples: tuple[int, np.ndarray]) -> np.ndarray:
        """Return `_non_gradient_squares` for one draw."""
        draw, samples = draw_and_samples
        return _non_gradient_squares(estimate, monomials, draw, samples.reshape(-1, estimate.series.dim))

    samples = stationary_samples(estimate, draws, _STATES_PER_PATH)
    squares = np.array(list(in_order(squares_of_draw, zip(draws, samples, strict=True))))
    on_all, on_first_half, on_second_half = np.moveaxis(squares, 1, 0)
    # A jackknife: a regression on few states takes away too much, and one on half as many takes twice that.
    rates, squared_distances = (2 * on_all - (on_first_half + on_second_half) / 2).T
    error_variances = (on_first_half - on_second_half)[:, 0] ** 2 / 4
    return shrink_simulation_error(rates, error_variances), float(squared_distances.mean())


def entropy_production(estimate: Estimate, *, brief: bool = False) -> EntropyProduction:
    """Return the entropy production of the equation, averaged over any drivers, under evenly spaced draws.

    With `brief`, fewer draws are solved.

    Raises:
        InputError: Under inertia, memory, jumps or a forcing, where the record does not determine it.
    """
    if reason := _why_undefined(estimate):
        raise InputError(
            f"The entropy production is not defined {reason}. `current` still shows any circulation. If that effect is "
            "slight, fit again without it."
        )
    estimate = Circumstances(estimate, None, None).autonomous_estimate()
    dim = estimate.series.dim
    max_draws = _BRIEF_DRAWS if brief else _FULL_DRAWS
    draws = evenly_spaced_draws(estimate, max_draws[min(dim, 3)])
    if is_on_line(estimate):
        return EntropyProduction(np.zeros(len(draws)))

    speed = None
    if dim == 1:
        current, affinity = current_and_affinity(estimate, draws)
        rates = current * affinity
        speed = current * estimate.series.periods[0]
        # The rate goes as the square of the affinity, so the bias is the same fraction of both.
        velocity_variance = rates.mean() * affinity.var() / max(np.mean(affinity**2), 1e-300)
    elif dim == 2:
        rates, velocity_variance = _rates_on_plane(estimate, draws)
    else:
        rates, velocity_variance = _rates_by_projection(estimate, draws)
    return EntropyProduction(np.maximum(rates - 2 * velocity_variance, 0), speed)


def irreversibility(estimate: Estimate) -> Irreversibility | None:
    """Return the evidence for a current; or None if there can be no current, or the entropy production is undefined."""
    if _why_undefined(estimate) or is_on_line(estimate):
        return None
    rate, speed = entropy_production(estimate, brief=True)
    return Irreversibility(
        probability=float(np.mean(rate > 0)),
        entropy_production=Quantity.of(rate),
        speed=None if speed is None else Quantity.of(speed),
    )
