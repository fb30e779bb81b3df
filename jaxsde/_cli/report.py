"""This module makes a fit's report from the template `report.html`. It is one page that needs nothing but a browser."""

from importlib import resources

import jinja2

from jaxsde._api.base_fit import estimate_of
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._cli.report_pictures import (
    Picture,
    draw_picture,
    draw_records,
    draw_replicates,
    effect_plots,
    equation_plots,
    long_run_plots,
    residual_plots,
    trace_plots,
)
from jaxsde._cli.report_text import main_results, verdict
from jaxsde._summaries.notation import format_number
from jaxsde._summaries.summary import format_quantity
from jaxsde._support.progress_bars import announce, counted


def _load_template() -> jinja2.Template:
    """Return the page's template. It escapes what it is given, and raises on a name that it is not given."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.from_string(resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8"))


def _draw_galleries(fit: Fit | MapFit) -> dict[str, list[Picture]]:
    """Return the pictures of each gallery, under its name in the template. One progress bar counts them all."""
    plots_by_gallery = {
        "long_run_pictures": long_run_plots(fit),
        "effect_pictures": effect_plots(fit),
        "fit_pictures": equation_plots(fit),
        "check_pictures": residual_plots(fit),
        "traces": trace_plots(fit),
    }
    queue = [(gallery, plot) for gallery, gallery_plots in plots_by_gallery.items() for plot in gallery_plots]
    announce("Drawing the report")
    pictures: dict[str, list[Picture]] = {gallery: [] for gallery in plots_by_gallery}
    for gallery, plot in counted(queue, len(queue)):
        pictures[gallery].append(draw_picture(plot))
    return pictures


def render(fit: Fit | MapFit) -> str:
    """Return the report as HTML, with its pictures inside it."""
    template = _load_template()
    run = estimate_of(fit).run
    galleries = _draw_galleries(fit)
    return template.render(
        title=run.source or ", ".join(fit.names),
        verdict=verdict(fit),
        records=list(draw_records(fit)),
        replicates=list(draw_replicates(fit)),
        answer=main_results(fit),
        in_words=format_quantity,
        figure=format_number,
        summary=fit.summary(),
        has_intervals=isinstance(fit, Fit),
        findings=fit.check(),
        command=run.command,
        versions=run.versions,
        **galleries,
    )
