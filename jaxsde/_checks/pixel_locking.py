"""The check for pixel locking: a tracker that pulls each position toward the nearest whole pixel.

The readings then crowd at evenly spaced places, which a fit takes for *wells*. The *contrast* of a spacing p is the
modulus of the mean of exp(2πi x / p), which is 0 if the readings are spread evenly within a pixel, and 1 if they are
rounded to it. A *visit* lasts from the arrival at one well to the arrival at another. Visits are nearly independent
however slowly the state moves, so they are the units of the test.

A pull that crowds the readings shortens the steps there by the same factor, and a washboard potential under an even
noise does not. That tells the two apart, but only if a step is short beside a pixel. A washboard whose noise is weaker
in its wells is the same process as a locked one, and no record can tell them apart.

The check uses the readings alone, so it does not matter what the fit made of the wells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsde._checks.finding import Finding, critical_z
from jaxsde._checks.residuals import Residuals
from jaxsde._checks.round_numbers import roundest
from jaxsde._data.series import Series, increment_rows, unit_of, wrap
from jaxsde._functions.frame import evenly_spaced_runs
from jaxsde._results.estimate import Estimate

_MAX_VALUES, _BLOCK_STEPS = 40_000, 2_000  # of a longer series, so many are taken, in blocks of this length

# The search for the spacing.
_TAIL_SHARE = 0.002  # of the readings at each end, which are left out so that outliers do not set the range
_MIN_SPACINGS_IN_RANGE = 2.5  # three wells span two spacings, and a little on each side
_MIN_SPACING_IN_STEPS = 2.0  # closer wells act as an error of measurement, which other checks see
_MIN_SPACING_IN_LATTICE = 4.0  # spacings of any lattice to which the values are rounded, which has its own check
_BINS_PER_SPACING = 8  # of the histogram, at the shortest spacing; binning then loses 3% of the contrast
_MAX_BINS = 2**15  # which bounds the size of the FFT, and still allows for a field of 4,000 pixels
_OVERSAMPLING = 8  # frequencies for each Fourier frequency, so that the outermost wells stay in phase

_MIN_CONTRAST = 0.12  # the density then varies by a quarter; an even density between two walls gives up to about this
_MIN_VISITS = 20  # with fewer, their variance is too poorly known
_MIN_ROWS_IN_WELL = 10
_SPACING_STANDARD_ERRORS = 2  # within which the spacing is rounded
# Three evenly spaced wells are common in real systems, so they count only with direct evidence of a pull.
_MIN_WELLS, _MIN_WELLS_WITH_PULL = 4, 3
_MAX_CONTRAST_OF_PULL = 0.6  # above it the places between the wells are nearly empty, as between discrete levels

_MAX_SHORT_STEP = 0.25  # in spacings; a longer step averages the pull away
_MIN_SHORTENING = 0.4  # the contrast in the steps' lengths over that in the density: 1 for locking at a short step


class _Wells(NamedTuple):
    """These are evenly spaced places at which the readings of one column crowd.

    Attributes:
        spacing: The distance from one to the next, with as many digits as the data support.
        num_wells: How many of them the record shows.
        has_even_noise: Whether the steps are short and do not shrink in the wells, which speaks against locking.
    """

    spacing: float
    num_wells: int
    has_even_noise: bool


def check_pixel_locking(estimate: Estimate, residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if the readings of a column crowd at evenly spaced places."""
    finding = pixel_locking_finding(estimate.series)
    if finding is not None:
        yield finding


def _likeliest_spacing(values: np.ndarray, step_sd: float) -> tuple[float, int] | None:
    """Return the spacing whose contrast is furthest beyond chance, and how many were tried; or None if none can be."""
    low, high = np.quantile(values, [_TAIL_SHARE, 1 - _TAIL_SHARE])
    distinct = np.unique(values)
    if len(distinct) < 2:
        return None
    lattice_spacing = np.median(np.diff(distinct))
    longest = (high - low) / _MIN_SPACINGS_IN_RANGE
    shortest = max(
        _MIN_SPACING_IN_STEPS * step_sd,
        _MIN_SPACING_IN_LATTICE * lattice_spacing,
        _BINS_PER_SPACING * (high - low) / _MAX_BINS,
    )
    if shortest >= longest:
        return None

    num_bins = 2 ** int(np.ceil(np.log2(_BINS_PER_SPACING * (high - low) / shortest)))
    counts, _ = np.histogram(values - low, num_bins, (0, high - low))
    contrasts = np.abs(np.fft.rfft(counts, _OVERSAMPLING * num_bins)) / counts.sum()
    frequencies = np.fft.rfftfreq(_OVERSAMPLING * num_bins, (high - low) / num_bins)
    is_peak = (contrasts > np.roll(contrasts, 1)) & (contrasts >= np.roll(contrasts, -1))
    is_allowed = is_peak & (frequencies >= 1 / longest) & (frequencies <= 1 / shortest) & (contrasts > _MIN_CONTRAST)
    if not is_allowed.any():
        return None

    # In a diffusion exp(iωx) has the autocorrelation ρ = exp(-ω²s²/2) over a step of sd s, so the variance of its mean
    # is proportional to (1 + ρ) / (1 - ρ).
    precisions = np.tanh((np.pi * frequencies * step_sd) ** 2)
    best = int(np.argmax(np.where(is_allowed, contrasts**2 * precisions, 0)))
    peaks = np.flatnonzero(is_peak)
    for overtone in (3, 2):  # sharp wells have overtones, which are weaker than their fundamental
        fundamental = peaks[np.argmin(np.abs(peaks - best / overtone))]
        is_in_tune = abs(fundamental - best / overtone) <= _OVERSAMPLING / 2
        if is_in_tune and contrasts[fundamental] > contrasts[best]:
            best = int(fundamental)
            break
    if not is_allowed[best]:
        return None
    return float(1 / frequencies[best]), int(np.ceil((high - low) / shortest))


def _visit_numbers(positions: np.ndarray, starts_run: np.ndarray) -> np.ndarray:
    """Return the number of the visit that each reading belongs to, (n,).

    Args:
        positions: (n,), the readings, in units in which the wells are the whole numbers.
        starts_run: (n,), true where a reading does not follow on from the one before.
    """
    nearest_well = np.round(positions)
    is_at_well = np.abs(positions - nearest_well) < 1 / 4  # the inner half of a pixel
    last_arrival = np.maximum.accumulate(np.where(is_at_well | starts_run, np.arange(len(positions)), 0))
    last_well = nearest_well[last_arrival]
    return np.cumsum(np.diff(last_well, prepend=last_well[0]) != 0)


def _shortening(midpoints: np.ndarray, lengths: np.ndarray) -> tuple[float, float]:
    """Return the contrast by which steps are shorter in the wells than between them, and its z-score.

    Args:
        midpoints: (n,), the middle of each step, in units in which the wells are the whole numbers.
        lengths: (n,), the length of each step over the root of its duration.
    """
    closeness = np.cos(2 * np.pi * midpoints)
    closeness = closeness - closeness.mean()
    products = closeness * (1 - lengths / lengths.mean())
    slope = products.sum() / np.sum(closeness**2)
    return slope / 2, products.sum() / np.sqrt(np.sum(products**2))  # a density 1 + 2c cos has the contrast c


def _evenly_spaced_wells(series: Series, rows: np.ndarray, column: int) -> _Wells | None:
    """Return the evenly spaced wells of one column, from the steps that start at `rows`, or None if it has none."""
    values = series.values[rows, column]
    changes = wrap(series.values[rows + 1] - series.values[rows], series.periods)[:, column]
    step_sd = np.sqrt(np.pi / 2) * np.mean(np.abs(changes))  # which a few jumps do not sway
    search = _likeliest_spacing(values, step_sd)
    if search is None:
        return None
    spacing, num_tried = search

    centred = (values - np.median(values)) / spacing
    mean_phasor = np.mean(np.exp(2j * np.pi * centred))
    contrast = np.abs(mean_phasor)
    positions = centred - np.angle(mean_phasor) / (2 * np.pi)
    closeness = np.cos(2 * np.pi * positions)  # 1 in a well, and -1 midway between two

    # A wall or a floor gives a contrast at any spacing, so the outermost wells are left out of the test.
    lowest_well, highest_well = np.round(np.quantile(positions, [_TAIL_SHARE, 1 - _TAIL_SHARE]))
    is_inner = (np.round(positions) > lowest_well) & (np.round(positions) < highest_well)
    visits = _visit_numbers(positions, np.diff(rows, prepend=-2) != 1)
    visit_sums = np.bincount(visits[is_inner], closeness[is_inner])
    if np.count_nonzero(visit_sums) < _MIN_VISITS:
        return None
    z_score = visit_sums.sum() / np.sqrt(np.sum(visit_sums**2))
    if z_score < critical_z(num_tried * series.dim):
        return None

    _, well_of_row, rows_in_well = np.unique(np.round(positions), return_inverse=True, return_counts=True)
    contrast_in_well = np.bincount(well_of_row, closeness) / rows_in_well
    num_wells = int(np.sum((rows_in_well >= _MIN_ROWS_IN_WELL) & (contrast_in_well > contrast / 2)))

    lengths = np.abs(changes) / np.sqrt(series.steps[rows])
    shortening, shortening_z_score = _shortening(positions + changes / spacing / 2, lengths)
    shrinks = shortening > _MIN_SHORTENING * contrast and shortening_z_score > critical_z(series.dim)
    shows_pull = shrinks and contrast < _MAX_CONTRAST_OF_PULL
    if num_wells < (_MIN_WELLS_WITH_PULL if shows_pull else _MIN_WELLS):
        return None

    # The phase is known to 1 / z radians, and so its slope along the readings to that over their sd.
    margin = 1 + _SPACING_STANDARD_ERRORS / (z_score * 2 * np.pi * positions.std())
    rounded_spacing = roundest(spacing, spacing / margin, spacing * margin)
    return _Wells(rounded_spacing, num_wells, has_even_noise=not shrinks and step_sd < _MAX_SHORT_STEP * spacing)


def pixel_locking_finding(series: Series) -> Finding | None:
    """Return the finding that the readings crowd at evenly spaced places, or None."""
    rows = increment_rows(series, evenly_spaced_runs(series.num_increments, _MAX_VALUES, _BLOCK_STEPS))
    by_name = {name: _evenly_spaced_wells(series, rows, column) for column, name in enumerate(series.names)}
    wells_by_name = {name: wells for name, wells in by_name.items() if wells is not None}
    if not wells_by_name:
        return None

    clauses = []
    for name, wells in wells_by_name.items():
        spacing = f"{wells.spacing:g} {unit_of(series, name) or ('unit' if wells.spacing == 1 else 'units')}"
        clauses.append(f"{name} crowd in {wells.num_wells} wells that lie about {spacing} apart")
    has_even_noise = all(wells.has_even_noise for wells in wells_by_name.values())
    if has_even_noise:
        causes = (
            "A tracker that pulls positions toward whole pixels gives such wells. It would also shorten the steps "
            "within them, which is not seen here, so a true washboard potential is likelier."
        )
    else:
        causes = (
            "This is pixel locking, if that is the size of a pixel: a tracker pulls positions toward whole pixels. A "
            "true washboard potential with less noise in its wells looks the same, and the two cannot be told apart."
        )
    return Finding(
        kind="pixel_locking",
        serious=not has_even_noise,
        seen=f"The readings of {', and those of '.join(clauses)}. {causes}",
        effect="If the tracker is the cause, the wells, their barriers and the ripple in the noise are not the "
        "system's.",
        advice="Compare that spacing with your pixel. If they agree, track again with a wider window, or spread the "
        "readings evenly within a pixel: with u = x / pixel, fit pixel * (floor(u) + rank(u % 1) / len(u)). A record "
        "at another magnification would decide, since true wells keep their spacing.",
    )
