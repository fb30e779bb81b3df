"""The report: one page that needs nothing but a browser."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from itertools import combinations, islice
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from jaxsde import plots
from jaxsde._api.base_fit import BaseFit, estimate_of
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.choice import HIDING, among
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.outliers import Outliers
from jaxsde._plots.record import shows_hidden_path
from jaxsde._results.derived import Quantity
from jaxsde._summaries.notation import figure
from jaxsde._summaries.summary import Summary, in_words
from jaxsde._support.errors import NumericalError
from jaxsde._support.progress_bars import announce, counted


class Picture(NamedTuple):
    caption: str
    png: str  # base64
    wide: str = ""  # another, for a wide screen


Drawing = tuple[str, Callable[..., Any]]  # a caption, and what draws its picture


def _picture(caption: str, draw: Callable[..., Any], size: tuple[float, float] = (4.8, 3.4)) -> Picture:
    canvas, image = Figure(size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            draw(ax=canvas.subplots())
        except NumericalError as error:
            return Picture(f"{caption} It could not be drawn: {error}", "")
        canvas.savefig(image, format="png", dpi=130, metadata={"Software": None})
    remarks = [str(warning.message) for warning in raised if warning.category.__name__ == "DataWarning"]
    return Picture(" ".join([caption, *remarks]), base64.b64encode(image.getvalue()).decode())


def _record_pictures(fit: BaseFit) -> Iterator[Picture]:
    beside = ["the path behind the readings"] * shows_hidden_path(fit)
    beside += [f"its probable {kind}s" for kind in sorted({event.kind for event in fit.summary().events})]
    for k, name in enumerate(fit.names[:3]):
        caption = f"The record of {name}{', with ' * bool(beside)}{' and '.join(beside)}."
        draw = partial(plots.series, fit, k)
        yield _picture(caption, draw, (4.8, 2.6))._replace(wide=_picture(caption, draw, (11, 2.4)).png)


def _effect_pictures(fit: BaseFit) -> Iterator[Drawing]:
    for k, name in enumerate(fit.names[:2] if among(estimate_of(fit).effects, (*HIDING, Outliers)) else ()):
        yield (f"The start of the record of {name}, and the path behind it.", partial(plots.states, fit, k))
    if ChangingNoise.name in fit.effects:
        yield ("How loud the noise was, against its mean at the same state.", partial(plots.noise_level, fit))
    for k, name in enumerate(fit.names[:3] if Forcing.name in fit.effects else ()):
        yield (f"The push on {name} that repeats.", partial(plots.forcing, fit, k))
    if ChangingDrift.name in fit.effects:
        yield (
            "How strongly the state was pulled back. A fall toward 0 warns of tipping.",
            partial(plots.stability, fit),
        )


def _fit_pictures(fit: BaseFit) -> Iterator[Drawing]:
    estimate = estimate_of(fit)
    names, dim, inertia = estimate.domain.names, estimate.domain.dim, estimate.layout.inertia
    where = "" if dim == 1 else ", on a line through the middle of the data"
    for pair in islice(enumerate(range(dim // 2, dim)) if inertia else combinations(range(dim), 2), 3):
        caption = "The flow over the data. Filled circles are stable fixed points, open ones unstable."
        yield (
            caption + " The other coordinates are held at their middle." * (dim > 2),
            partial(plots.phase_portrait, fit, pair),
        )
    for k, name in enumerate(names):
        yield (f"The {'acceleration along' if inertia else 'drift of'} {name}{where}.", partial(plots.drift, fit, k))
        yield (
            f"The noise {'along' if inertia else 'of'} {name}, as variance per unit time{where}.",
            partial(plots.diffusion, fit, k),
        )
        caption = f"Where the fitted equation would keep {name} in the long run, within the data's range."
        yield (caption, partial(plots.stationary, fit, k))
    if len(fit.names) == 1:
        yield ("The potential, whose downhill slope is the drift.", partial(plots.potential, fit))
    held = " The inputs stay at their last values." * bool(fit.series.input_names)
    yield (f"A forecast of {fit.names[0]}, with its median and band.{held}", partial(plots.forecast, fit))


def _check_pictures(fit: BaseFit) -> Iterator[Drawing]:
    for k, name in enumerate(fit.names):
        yield (
            f"{name}: bars outside the band mean memory between steps.",
            partial(plots.residual_autocorrelation, fit, k),
        )
        yield (
            f"{name}: ends that leave the line mean jumps or heavy tails.",
            partial(plots.residual_quantiles, fit, k),
        )
        yield (f"{name}: points outside the band mean a noise that changes.", partial(plots.residual_variance, fit, k))


def answer(summary: Summary) -> list[str]:
    """In sentences."""
    stable = [point for point in summary.fixed_points if point.kind.startswith("stable")]
    sure = [point for point in stable if point.probability > 0.9]
    count = f"{len(sure)} stable state{'s' * (len(sure) > 1)}" if sure else "no clear stable state"
    unsure = len(stable) - len(sure)
    doubtful = (f", and perhaps {unsure} more" if sure else f", though it may have {unsure}") * bool(unsure)
    lines = [f"Within the range of the data, the system has {count}{doubtful}"]
    for point in sure:
        time = in_words(Quantity(point.time, *point.time_interval), summary.time_unit)
        lines.append(f"Near {summary.place(point.location[: len(summary.equations)])}, it relaxes in {time}")
    if summary.transitions and (share := summary.transitions[0].share) < 1:
        lines[0] += f" on average, and more than one during {share:.0%} of the record"
    for one in summary.transitions:
        if one.time is not None and one.probability > 0.9:
            way = f"from {summary.place(one.start)} to {summary.place(one.end)}"
            unseen = ", which is an extrapolation: the record never does" * (not one.crossings)
            if one.counted_time and not one.agrees:
                unseen = f" in the model, but {figure(one.counted_time)} in the record, so the model misses something"
            lines.append(f"To pass {way} takes {in_words(one.time, summary.time_unit)} on average{unseen}")
    subject = "the velocity of " * summary.inertia
    lines += [f"For {subject}{level.name}, the noise's {level.text}" for level in summary.noise]
    lines += [summary.current_text()] * (summary.irreversibility is not None)
    return [f"{line[0].upper()}{line[1:]}." for line in lines]


def verdict(fit: Fit | MapFit) -> tuple[str, str]:
    """A level (good, caution or bad), and a sentence."""
    findings = fit.check()
    if any(finding.serious for finding in findings):
        return "bad", "Do not take this fit at face value: the model does not describe the series at this step."
    if not fit.converged:
        return "bad", "Do not rely on this fit yet: it has not converged."
    if findings:
        return "caution", "Use this fit with care: the series departs somewhat from the model."
    if fit.num_increments < 200:
        return (
            "caution",
            "The series is too short for the checks to say much. Nothing they could see speaks against the fit.",
        )
    return "good", (
        "The fit converged, and the checks found no correlation, heavy tails, rounding, cycle or change over time "
        "in what it leaves, and no step too coarse. It says nothing beyond the range of the data."
    )


def render(fit: Fit | MapFit) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    run = estimate_of(fit).run
    traces: list[Drawing] = [
        (f"{name}: the chains should overlap.", partial(plots.trace, fit, k))
        for k, name in enumerate(fit.names[:3])
        if isinstance(fit, Fit)
    ]
    galleries = {
        "effect_pictures": list(_effect_pictures(fit)),
        "fit_pictures": list(_fit_pictures(fit)),
        "check_pictures": list(_check_pictures(fit)),
        "traces": traces,
    }
    announce("Drawing the report")
    plans = [plan for gallery in galleries.values() for plan in gallery]
    pictures = iter([_picture(*plan) for plan in counted(plans, len(plans))])
    return template.render(
        title=run.source or ", ".join(fit.names),
        verdict=verdict(fit),
        records=list(_record_pictures(fit)),
        answer=answer(fit.summary()),
        in_words=in_words,
        figure=figure,
        summary=fit.summary(),
        has_intervals=isinstance(fit, Fit),
        findings=fit.check(),
        command=run.command,
        versions=run.versions,
        **{name: list(islice(pictures, len(gallery))) for name, gallery in galleries.items()},
    )
