"""The derivatives of a pass of the filter.

Each reading that counts gives *residuals* of variance 1: d for its mean, which for a normal reading are its whitened
innovation, and q = d (d + 1) / 2 for its covariance. Their derivatives in any parameters are regressors, and least
squares on those is a step of Fisher scoring. A mixture's density also depends on its weights, which move neither
moment. So there is one more residual, the *remainder*. It is 1, and its regressor is the part of the score that the
others miss.

The few parameters of the effects and the noise have their derivatives carried along the record by the filter. The drift
has too many weights for that. Each substep gives its Jacobian instead, and `chain_rule` joins those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._functions.noise_field import num_covariance_parameters
from jaxsde._likelihood.statespace.grid import TimeGrid
from jaxsde._likelihood.statespace.matrices import Normal
from jaxsde._likelihood.statespace.model import StateSpaceModel
from jaxsde._likelihood.statespace.outputs import Filtered, distinct_entries, moment_entries
from jaxsde._likelihood.statespace.passes import Stretch, Variant, filtered, filtered_stretches, suited
from jaxsde._model.effects.form import Form
from jaxsde._support.arrays import Array

# The step of a finite difference, in the typical size of what is changed. Truncation and rounding both cost about this.
STEP = 1e-5

# In two dimensions, over more substeps than this, only the mean passes on a change of the drift.
_MAX_SUBSTEPS_WITH_COVARIANCE = 1_000
_MAX_GROWTH = 100.0  # of a moment over a substep; the steepest slope that is allowed makes a variance grow 55-fold
_LEAST_EFFICIENCY = 0.3  # of a mixture's score, against a normal's
_TRUSTED = 1.5  # a residual's derivative in a log variance; that of a square is at most 0.71 where all is linear
# A residual's derivative in a parameter of the form is trusted up to the larger of these: so much for each of the
# parameter's typical units, and so many times the quantile of such derivatives over the readings.
_TRUSTED_PER_UNIT = 5.0
_TRUSTED_MULTIPLE, _USUAL_QUANTILE = 10.0, 0.95


class Direction(NamedTuple):
    """A parameter of the form.

    Attributes:
        form: The form once the parameter has been changed a little.
        step: That change.
    """

    form: Form
    step: float


class Jacobians(NamedTuple):
    """The derivatives of each of k substeps, taken alone.

    Its outputs are the m moments that it hands on, and then the expected values of its reading's d + q residuals.

    Attributes:
        moments: (k, outputs, m), in the moments that are handed to it.
        drift: (k, outputs, d, patterns), in some patterns of change of the drift over its sigma points.
        pattern_weights: (patterns, J), which take a function's values at the sigma points to the size of each pattern.
    """

    moments: np.ndarray
    drift: np.ndarray
    pattern_weights: np.ndarray


class Sensitivities(NamedTuple):
    """The derivatives over a stretch of k substeps, of which n end in a reading that counts.

    Attributes:
        points: (k, J, s + p), the sigma points, each followed by its drivers.
        is_counted: (k,).
        jacobians: Those of each substep.
        residuals: (n, d + q + 1).
        of_form: (n, residuals, directions), the regressors of the form's parameters.
        of_noise: (n, residuals, q), those of a change of the noise's parameters at every state.
        of_local_noise: The same, were the volatility known. These serve for changes that differ from state to state.
        log_density: (n,).
        root: (n, d, d), the Cholesky factor of each reading's covariance in a step without an event.
        reference_sd: (n, d), its sd in one, less any factor by which the form's variances follow the noise.
        slopes: (k, d, s), the drift's slope in each substep.
        warm_up: A warm-up that proved long enough.
    """

    points: np.ndarray
    is_counted: np.ndarray
    jacobians: Jacobians
    residuals: np.ndarray
    of_form: np.ndarray
    of_noise: np.ndarray
    of_local_noise: np.ndarray
    log_density: np.ndarray
    root: np.ndarray
    reference_sd: np.ndarray
    slopes: np.ndarray
    warm_up: int


def points_with_drivers(model: StateSpaceModel, grid: TimeGrid, rows: slice, points: np.ndarray) -> np.ndarray:
    """Return the filter's sigma points (k, s, J) in some substeps as (k, J, s + p), each followed by its drivers."""
    points = points.swapaxes(1, 2)
    if model.drive is None:
        return points
    drive = model.drive if model.form.frequency is None else replace(model.drive, frequency=model.form.frequency)
    drivers = drive(grid.substeps.time[rows], grid.substeps.inputs[rows])
    return np.concatenate([points, np.repeat(drivers[:, None], points.shape[1], axis=1)], axis=2)


class _Differences:
    """The variants that a pass runs, in groups, and the step by which each differs from the base."""

    def __init__(self, model: StateSpaceModel) -> None:
        """Begin with the base alone."""
        self.base = Variant.unchanged(model)
        self.variants = [self.base]
        self._steps: list[float] = []

    def add(self, variants_and_steps: Sequence[tuple[Variant, float]]) -> slice:
        """Add a group, and return its place among the derivatives."""
        first = len(self._steps)
        self.variants += [variant for variant, _ in variants_and_steps]
        self._steps += [step for _, step in variants_and_steps]
        return slice(first, len(self._steps))

    @property
    def units(self) -> np.ndarray:
        """The typical size of what each variant changes."""
        return np.abs(self._steps) / STEP

    def derivatives(self, changes: np.ndarray) -> np.ndarray:
        """Return the derivatives, from the changes that the variants make."""
        return changes / np.array(self._steps)

    def of_form(self, form: Form, directions: Sequence[Direction], *, volatility_is_known: bool) -> slice:
        """Add a change of each parameter of the form."""
        changes = []
        for changed, step in directions:
            shares_volatility = volatility_is_known and not _moves_volatility(form, changed)
            changes.append((self.base._replace(form=changed, shares_volatility=shares_volatility), step))
        return self.add(changes)

    def of_noise(self, *, shares_volatility: bool) -> slice:
        """Add a change of each parameter of the noise."""
        variant = self.base._replace(shares_volatility=shares_volatility)
        changes = STEP * np.eye(len(variant.shifts.noise))
        return self.add([(variant._replace(shifts=variant.shifts._replace(noise=change)), STEP) for change in changes])

    def of_moments(self, units: np.ndarray, *, with_covariance: bool) -> slice:
        """Add a change of each moment of the state, whose coordinates have these typical sds, for one substep.

        The log odds of any regimes count as further moments, since a change of the drift passes on through them too.
        """
        variant = self.base._replace(restarts_from_base=True, shares_volatility=True)
        no_mean, no_covariance = variant.state_change
        axes = np.eye(len(units))
        changes = [
            (Normal(STEP * unit * axis, no_covariance), STEP * unit) for unit, axis in zip(units, axes, strict=True)
        ]
        for row, column in zip(*moment_entries(len(units) if with_covariance else 0), strict=True):
            step = STEP * units[row] * units[column]
            pattern = np.maximum(np.outer(axes[row], axes[column]), np.outer(axes[column], axes[row]))
            changes.append((Normal(no_mean, step * pattern), step))
        variants = [(variant._replace(state_change=change), step) for change, step in changes]
        if variant.form.regimes is not None:
            regimes = np.eye(variant.form.num_hypotheses)[:-1]
            variants += [(variant._replace(log_odds_change=STEP * regime), STEP) for regime in regimes]
        return self.add(variants)

    def of_drift(self, units: np.ndarray, patterns: np.ndarray) -> slice:
        """Add a change of each coordinate of the drift in each pattern over the sigma points, for one substep."""
        variant = self.base._replace(restarts_from_base=True, shares_volatility=True)
        changes = []
        for unit, axis in zip(units, np.eye(len(units)), strict=True):
            step = STEP * unit
            for pattern in patterns:
                shifts = variant.shifts._replace(drift=step * np.outer(axis, pattern))
                changes.append((variant._replace(shifts=shifts), step))
        return self.add(changes)


class _Places(NamedTuple):
    """The place of each group of variants among the derivatives.

    The changes of the form and the noise come first, and are carried along the record. Those of the state's moments and
    of the drift follow, in that order, and last for one substep.
    """

    form: slice
    noise: slice
    local_noise: slice
    moments: slice
    drift: slice


class _Outputs(NamedTuple):
    """The outputs of the filter that the residuals are made of, for each substep. `Filtered` describes them."""

    points: Array
    slope: Array
    log_density: Array
    root: Array
    noise_ratio: Array
    location_score: Array
    scale_score: Array

    @classmethod
    def of(cls, outputs: Filtered) -> "_Outputs":
        """Pick these from all the outputs."""
        return cls(*(getattr(outputs, name) for name in cls._fields))


def _state_units(model: StateSpaceModel, step_sd: np.ndarray, dt: float) -> np.ndarray:
    """Return, for each carried coordinate, the change that moves a reading by about one sd."""
    form = model.form
    blocks = [step_sd / dt**derivative for derivative in range(form.order)]
    if form.force is not None:
        blocks.append(step_sd / dt**form.order)
    blocks.append(np.ones(form.state_size - form.first_mode))
    return np.concatenate([*blocks, step_sd])[: model.carried_size]


def _follows_covariance(model: StateSpaceModel, grid: TimeGrid) -> bool:
    """Return whether the drift's hold on the state's covariance is followed, and not only that on its mean.

    It is weak over a short step, and costly in several dimensions. To leave it out loses a little information, and
    makes no bias.
    """
    is_short = grid.size <= _MAX_SUBSTEPS_WITH_COVARIANCE and model.carried_size == 2
    return len(moment_entries(model.carried_size)[0]) > 0 and (model.form.dim == 1 or is_short or grid.long_steps)


def _moves_volatility(form: Form, changed: Form) -> bool:
    """Return whether two forms differ in their volatility."""
    pairs = zip(jax.tree.leaves(form.volatility), jax.tree.leaves(changed.volatility), strict=True)
    return any(np.any(before != after) for before, after in pairs)


def _efficiencies(residuals: np.ndarray, is_present: np.ndarray, dim: int) -> np.ndarray:
    """Return the information in each of a mixture's d + q scores, against a normal's: their mean square."""
    groups = (slice(dim), slice(dim, None))
    mean_squares = [np.sum(residuals[:, group] ** 2) / max(is_present[:, group].sum(), 1) for group in groups]
    return np.repeat(np.clip(mean_squares, _LEAST_EFFICIENCY, 1), [dim, residuals.shape[1] - dim])


def _with_remainder(
    residuals: np.ndarray, regressors: np.ndarray, scores: np.ndarray, is_present: np.ndarray
) -> np.ndarray:
    """Return the regressors (n, d + q, parameters) with one more row, so that they give the `scores` exactly.

    What the residuals can predict of the remainder joins their own regressors. The rows are then uncorrelated, and the
    sum of their squares is the information.
    """
    remainder = scores - np.einsum("nr,nrp->np", residuals, regressors)
    ridge = np.eye(residuals.shape[1])  # one reading's worth, in case a coordinate is never read
    slopes = np.linalg.solve(residuals.T @ residuals + ridge, residuals.T @ remainder)
    of_residuals = regressors + np.where(is_present[..., None], slopes, 0)
    of_remainder = remainder - residuals @ slopes
    return np.concatenate([of_residuals, of_remainder[:, None]], axis=1)


def _residuals(outputs: _Outputs, is_counted: np.ndarray, dim: int) -> np.ndarray:
    """Return the residuals (n, d + q) of the readings that count: the whitened scores of their mean and covariance."""
    row, column, factors = distinct_entries(dim)
    location_score, scale_score = outputs.location_score[is_counted], outputs.scale_score[is_counted]
    of_mean = (location_score[:, None] @ outputs.root[is_counted])[:, 0]
    of_covariance = scale_score[:, row, column] * factors
    return np.hstack([of_mean, of_covariance])


def _is_present(is_read: np.ndarray) -> np.ndarray:
    """Return whether each residual (n, d + q) exists, given whether each coordinate (n, d) was read."""
    row, column, _ = distinct_entries(is_read.shape[1])
    return np.hstack([is_read, is_read[:, row] & is_read[:, column]])


def _trust(of_log_variances: np.ndarray, of_form: np.ndarray) -> np.ndarray:
    """Return a weight (n,) of at most 1 for each reading, which is small where its derivatives are huge.

    They are so just after an outlier, and while the filter has lost the path. They then hold only for tiny changes.

    Args:
        of_log_variances: (n, residuals, d), the residuals' derivatives in the noise's log variances.
        of_form: (n, residuals, directions), those in the form's parameters, each in its typical unit.
    """
    excess = np.abs(of_log_variances).max(axis=(1, 2), initial=0) / _TRUSTED
    if of_form.size:
        sizes = np.abs(of_form).max(axis=1)
        limits = np.maximum(_TRUSTED_MULTIPLE * np.quantile(sizes, _USUAL_QUANTILE, axis=0), _TRUSTED_PER_UNIT)
        excess = np.maximum(excess, np.max(sizes / limits, axis=1))
    return 1 / np.maximum(excess, 1) ** 2


def _substep_jacobians(
    derivatives: np.ndarray, of_residuals: np.ndarray, weights: np.ndarray, places: _Places, pattern_weights: np.ndarray
) -> Jacobians:
    """Return the Jacobians of each substep.

    Args:
        derivatives: (k, outputs, variants), which begin with those of the moments that the substep hands on.
        of_residuals: (k, d + q, variants), the derivatives of the residuals.
        weights: (k,), the weight of each substep's reading, or 0 if none counts.
        places: The places of the variants.
        pattern_weights: As in `Jacobians`.
    """
    num_moments = places.moments.stop - places.moments.start
    for_one_substep = slice(places.moments.start, places.drift.stop)
    of_moments = derivatives[:, :num_moments, for_one_substep]
    # Where the filter has lost the path, it magnifies any change beyond all use. The chain starts afresh from there.
    growth = np.abs(np.einsum("kmm->km", of_moments[:, :, :num_moments])).max(axis=1)
    of_moments = np.where(growth[:, None, None] > _MAX_GROWTH, 0, of_moments)
    of_weighted_residuals = of_residuals[:, :, for_one_substep] * weights[:, None, None]
    of_outputs = np.concatenate([of_moments, of_weighted_residuals], axis=1)
    in_moments, in_drift = np.split(of_outputs, [num_moments], axis=2)
    num_patterns = len(pattern_weights)
    dim = in_drift.shape[2] // num_patterns
    return Jacobians(in_moments, in_drift.reshape(*of_outputs.shape[:2], dim, num_patterns), pattern_weights)


def _of_stretch(
    model: StateSpaceModel,
    grid: TimeGrid,
    differences: _Differences,
    places: _Places,
    pattern_weights: np.ndarray,
    stretch: Stretch,
) -> Sensitivities:
    """Return the residuals and the regressors of one stretch."""
    assert stretch.changes is not None
    dim, outputs = model.form.dim, _Outputs(*stretch.outputs)
    rows = slice(stretch.rows.start, stretch.rows.stop)
    is_counted = grid.substeps.is_counted[rows]
    is_present = _is_present(grid.substeps.is_read[rows][is_counted])
    is_mixture = model.form.is_mixture and _has_live_mixture(model.form)

    # A mixture's scores have less than a normal's variance, so they are scaled up and their regressors down.
    num_residuals = dim + num_covariance_parameters(dim)
    residuals = _residuals(outputs, is_counted, dim)
    root_efficiency = np.sqrt(_efficiencies(residuals, is_present, dim)) if is_mixture else np.ones(num_residuals)
    residuals = residuals / root_efficiency

    # Along their second axis, the derivatives are of the moments, then of the residuals, and last of the log density.
    derivatives = differences.derivatives(stretch.changes)
    of_residuals = derivatives[:, -1 - num_residuals : -1] * root_efficiency[:, None]
    carried = slice(places.moments.start)
    regressors = of_residuals[is_counted, :, carried]

    of_form = regressors[:, :, places.form] * differences.units[places.form]
    trust = _trust(regressors[:, :, places.local_noise][:, :, :dim], of_form)
    regressors = regressors * trust[:, None, None]
    residuals = residuals * trust[:, None]
    if is_mixture:
        scores = derivatives[is_counted, -1, carried] * trust[:, None] ** 2
        regressors = _with_remainder(residuals, regressors, scores, is_present)
    else:
        regressors = np.pad(regressors, ((0, 0), (0, 1), (0, 0)))  # a normal reading leaves no remainder

    substep_weights = np.zeros(len(is_counted))
    substep_weights[is_counted] = trust
    root = outputs.root[is_counted]
    return Sensitivities(
        points=points_with_drivers(model, grid, rows, outputs.points),
        is_counted=is_counted,
        jacobians=_substep_jacobians(derivatives, of_residuals, substep_weights, places, pattern_weights),
        residuals=np.column_stack([residuals, np.ones(len(residuals))]),
        of_form=regressors[:, :, places.form],
        of_noise=regressors[:, :, places.noise],
        of_local_noise=regressors[:, :, places.local_noise],
        log_density=outputs.log_density[is_counted],
        root=root,
        reference_sd=np.sqrt(np.sum(root**2, axis=2) / outputs.noise_ratio[is_counted]),
        slopes=outputs.slope,
        warm_up=stretch.warm_up,
    )


def sensitivities(
    model: StateSpaceModel,
    grid: TimeGrid,
    directions: Sequence[Direction],
    step_sd: np.ndarray,
    *,
    volatility_is_known: bool,
    warm_up: int | None = None,
) -> Iterator[Sensitivities]:
    """Run the filter with its derivatives, and return an iterator over those of each stretch, in order.

    Args:
        model: The model.
        grid: The grid.
        directions: The parameters of the form.
        step_sd: (d,), about the sd of a reading, given those before it.
        volatility_is_known: Whether to hold the volatility where the filter found it, under a change of anything but
            its own law. A change of the noise is then one of its mean over this record, and not over all time.
        warm_up: The warm-up to try first.
    """
    model = suited(model, grid)
    form, dt = model.form, float(np.median(grid.substeps.step))
    if model.long_steps:  # simulating in every lane would cost too much, so the corrections are held as they are
        grid = grid.with_substeps(correction=filtered(model, grid, lambda outputs: outputs.correction, warm_up))
    with_covariance = _follows_covariance(model, grid)
    num_points = len(model.rule.weights)
    patterns = np.eye(num_points) if with_covariance else np.ones((1, num_points))
    pattern_weights = patterns if with_covariance else model.rule.weights[None]

    differences = _Differences(model)
    of_form = differences.of_form(form, directions, volatility_is_known=volatility_is_known)
    of_local_noise = of_noise = differences.of_noise(shares_volatility=True)
    if form.volatility is not None and not volatility_is_known:
        of_noise = differences.of_noise(shares_volatility=False)
    of_moments = differences.of_moments(_state_units(model, step_sd, dt), with_covariance=with_covariance)
    of_drift = differences.of_drift(step_sd / dt**form.order, patterns)
    assert of_drift.start == of_moments.stop
    places = _Places(of_form, of_noise, of_local_noise, of_moments, of_drift)

    stretches = filtered_stretches(model, grid, _Outputs.of, differences.variants, warm_up)
    return map(partial(_of_stretch, model, grid, differences, places, pattern_weights), stretches)


def _has_live_mixture(form: Form) -> bool:
    """Return whether a reading is far from normal, because some part that makes it a mixture is switched on."""
    has_volatility = form.volatility is not None and bool(form.volatility.sd > 0)
    return has_heavy_tails(form) or has_volatility or form.regimes is not None


def has_heavy_tails(form: Form) -> bool:
    """Return whether a part of the form that explains very large errors is there, and is switched on."""
    has_jumps = form.jumps is not None and form.jumps.rate > 0
    has_outliers = form.outliers is not None and form.outliers.share > 0
    has_wide_errors = form.error_mixture is not None and form.error_mixture.factors.max() > 2
    return bool(has_jumps or has_outliers or has_wide_errors)
