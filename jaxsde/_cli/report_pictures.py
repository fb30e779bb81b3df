"""The pictures in a fit's report: which plots it shows, with what captions, and how each becomes a PNG."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxsde import plots
from jaxsde._api.base_fit import BaseFit, estimate_of, replicates_of
from jaxsde._api.posterior_fit import Fit
from jaxsde._model.effects.composition import components_of
from jaxsde._plots import long_run
from jaxsde._plots.record import shows_hidden_path
from jaxsde._support.errors import NumericalError

# Widths and heights, in inches. `report.html` gives the same sizes in pixels.
_GALLERY_SIZE = (4.8, 3.4)
_NARROW_RECORD_SIZE = (4.8, 2.6)
_WIDE_RECORD_SIZE = (11, 2.4)
_WIDE_REPLICATES_SIZE = (11, 3.4)
_DOTS_PER_INCH = 130

# Some plots are shown for only the first few columns, so that the page stays short and is soon drawn.
_MAX_COLUMNS = 3
_MAX_HIDDEN_PATHS = 2  # a hidden path is the state that is inferred behind noisy or blurred readings
_MAX_PHASE_PORTRAITS = 3
_MAX_REPLICATED_COLUMNS = 2


class CaptionedPlot(NamedTuple):
    """This is a plot that is yet to be drawn.

    Attributes:
        caption: The text below it.
        draw: A function that draws it on the axes that are passed as `ax`.
    """

    caption: str
    draw: Callable[..., Any]


class Picture(NamedTuple):
    """This is a plot that has been drawn. `report.html` reads the fields by name.

    Attributes:
        caption: The text below it.
        png: The image, in base64, or "" if it could not be drawn.
        wide: Another image, for a wide screen, or "" if there is none.
    """

    caption: str
    png: str
    wide: str = ""


def draw_picture(plot: CaptionedPlot, size: tuple[float, float] = _GALLERY_SIZE) -> Picture:
    """Draw a plot at a size in inches. A `DataWarning` or a numerical failure on the way is added to its caption."""
    canvas = Figure(size, layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            plot.draw(ax=canvas.subplots())
        except NumericalError as error:
            return Picture(f"{plot.caption} It could not be drawn: {error}", "")
        canvas.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    remarks = [str(warning.message) for warning in caught if warning.category.__name__ == "DataWarning"]
    return Picture(" ".join([plot.caption, *remarks]), base64.b64encode(image.getvalue()).decode())


def draw_records(fit: BaseFit) -> Iterator[Picture]:
    """Yield a picture of the whole record of each of the first few columns, in a narrow and a wide form."""
    overlays = []
    if shows_hidden_path(fit):
        overlays.append("the path behind the readings")
    event_kinds = sorted({event.kind for event in fit.summary().events})
    overlays += [f"its probable {kind}s" for kind in event_kinds]
    if estimate_of(fit).form.regimes is not None:
        overlays.append("the likeliest regime at each time")
    with_overlays = f", with {' and '.join(overlays)}" if overlays else ""

    for column, name in enumerate(fit.names[:_MAX_COLUMNS]):
        plot = CaptionedPlot(f"The record of {name}{with_overlays}.", partial(plots.series, fit, column))
        narrow = draw_picture(plot, _NARROW_RECORD_SIZE)
        wide = draw_picture(plot, _WIDE_RECORD_SIZE)
        yield narrow._replace(wide=wide.png)


def draw_replicates(fit: BaseFit) -> Iterator[Picture]:
    """Yield a picture of each of the first few columns above some of its replicates, in a narrow and a wide form."""
    replicates = replicates_of(fit)
    num_rows = len(fit.series.values)
    rows_note = ""
    if replicates is not None and len(replicates.record.rows) < num_rows:
        rows_note = f" They cover {len(replicates.record.rows):,} of its {num_rows:,} rows."
    for column, name in enumerate(fit.names[:_MAX_REPLICATED_COLUMNS]):
        caption = f"The record of {name}, and replicates of it on the same scale.{rows_note}"
        plot = CaptionedPlot(caption, partial(long_run.traces, fit, column))
        yield draw_picture(plot)._replace(wide=draw_picture(plot, _WIDE_REPLICATES_SIZE).png)


def long_run_plots(fit: BaseFit) -> Iterator[CaptionedPlot]:
    """Yield the histogram, the mean squared displacement and the dwell times of the record and its replicates."""
    for column, name in enumerate(fit.names[:_MAX_REPLICATED_COLUMNS]):
        yield CaptionedPlot(f"Where {name} spends its time.", partial(long_run.histograms, fit, column))
        yield CaptionedPlot(f"How far {name} moves in a given time.", partial(long_run.displacements, fit, column))
        caption = f"How long {name} stays low or high, from reaching one level until it reaches the other."
        yield CaptionedPlot(caption, partial(long_run.dwell_times, fit, column))


def effect_plots(fit: BaseFit) -> Iterator[CaptionedPlot]:
    """Yield the plots of the fit's effects: a hidden path, a changing noise, a forcing and a changing drift."""
    estimate = estimate_of(fit)
    if any(component.hides_state for component in components_of(estimate.effects)):
        for column, name in enumerate(fit.names[:_MAX_HIDDEN_PATHS]):
            caption = f"The start of the record of {name}, and the path behind it."
            yield CaptionedPlot(caption, partial(plots.states, fit, column))
    if estimate.form.volatility is not None:
        caption = "How loud the noise was, against its mean at the same state."
        yield CaptionedPlot(caption, partial(plots.noise_level, fit))
    if estimate.form.frequency is not None:
        for column, name in enumerate(fit.names[:_MAX_COLUMNS]):
            yield CaptionedPlot(f"The push on {name} that repeats.", partial(plots.forcing, fit, column))
    if estimate.form.changing:
        caption = "How strongly the state was pulled back. A fall toward 0 warns of tipping."
        yield CaptionedPlot(caption, partial(plots.stability, fit))


def _phase_portraits(fit: BaseFit) -> Iterator[CaptionedPlot]:
    """Yield the flow in the first few pairs of coordinates. Under inertia a pair is a position and its velocity."""
    estimate = estimate_of(fit)
    dim = estimate.domain.dim
    if estimate.form.order == 2:
        num_positions = dim // 2
        pairs = [(position, num_positions + position) for position in range(num_positions)]
    else:
        pairs = list(combinations(range(dim), 2))
    caption = "The flow over the data. Filled circles are stable fixed points, open ones unstable."
    if dim > 2:
        caption += " The other coordinates are held at their middle."
    for pair in pairs[:_MAX_PHASE_PORTRAITS]:
        yield CaptionedPlot(caption, partial(plots.phase_portrait, fit, pair))


def equation_plots(fit: BaseFit) -> Iterator[CaptionedPlot]:
    """Yield the plots of the fitted equation: its flow, drift, noise, stationary density, potential and forecast."""
    yield from _phase_portraits(fit)

    estimate = estimate_of(fit)
    drift_subject = "acceleration along" if estimate.form.order == 2 else "drift of"
    noise_subject = "noise along" if estimate.form.order == 2 else "noise of"
    slice_note = "" if estimate.domain.dim == 1 else ", on a line through the middle of the data"
    for index, name in enumerate(estimate.domain.names):
        yield CaptionedPlot(f"The {drift_subject} {name}{slice_note}.", partial(plots.drift, fit, index))
        caption = f"The {noise_subject} {name}, as variance per unit time{slice_note}."
        yield CaptionedPlot(caption, partial(plots.diffusion, fit, index))
        caption = f"Where the fitted equation would keep {name} in the long run, within the data's range."
        yield CaptionedPlot(caption, partial(plots.stationary, fit, index))

    if len(fit.names) == 1 and estimate.form.regimes is None:
        yield CaptionedPlot("The potential, whose downhill slope is the drift.", partial(plots.potential, fit))
    caption = f"A forecast of {fit.names[0]}, with its median and band."
    if fit.series.input_names:
        caption += " The inputs stay at their last values."
    yield CaptionedPlot(caption, partial(plots.forecast, fit))


def residual_plots(fit: BaseFit) -> Iterator[CaptionedPlot]:
    """Yield the autocorrelation, the quantiles and the variance over time of each column's residuals."""
    for column, name in enumerate(fit.names):
        caption = f"{name}: bars outside the band mean memory between steps."
        yield CaptionedPlot(caption, partial(plots.residual_autocorrelation, fit, column))
        caption = f"{name}: ends that leave the line mean jumps or heavy tails."
        yield CaptionedPlot(caption, partial(plots.residual_quantiles, fit, column))
        caption = f"{name}: points outside the band mean a noise that changes."
        yield CaptionedPlot(caption, partial(plots.residual_variance, fit, column))


def trace_plots(fit: BaseFit) -> Iterator[CaptionedPlot]:
    """Yield the chains' traces for the first few columns. A MAP fit has none."""
    if isinstance(fit, Fit):
        for column, name in enumerate(fit.names[:_MAX_COLUMNS]):
            yield CaptionedPlot(f"{name}: the chains should overlap.", partial(plots.trace, fit, column))
