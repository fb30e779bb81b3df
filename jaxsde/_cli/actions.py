"""What each command does. Importing this brings in JAX, which `--help` does without."""

import shlex
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxsde
from jaxsde._api.base_fit import estimate_of, note_origin
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._cli import outputs, report
from jaxsde._cli.config import Config, build_part, load_config
from jaxsde._cli.numbers import summary_json
from jaxsde._data.objects import as_series
from jaxsde._data.series import Series
from jaxsde._model.effects.choice import Effects, as_effects, find, named
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.model import as_model
from jaxsde._support.files import atomic
from jaxsde._support.progress_bars import showing


def _read(files: tuple[str, ...], stride: int, reading: dict[str, Any]) -> Series:
    series = as_series(jaxsde.read(files, **reading), stride=stride)
    click.echo(series)
    return series


def _source(files: tuple[str, ...]) -> str:
    first = "the standard input" if files[0] == "-" else Path(files[0]).name
    return first + f" and {len(files) - 1:,} more" * (len(files) > 1)


def _effects(flag: str | None, settings: Config, reading: dict[str, Any]) -> Effects | None:
    """The flag names the effects, and the config may still fix their parameters. --errors implies measurement noise."""
    chosen = settings.effects
    if flag is not None:
        fixed = {effect.name: effect for effect in named(settings.effects or ())}
        chosen = tuple(fixed.get(own.name, own) if isinstance(own, Effect) else own for own in as_effects(flag))
    if reading.get("errors", "none").lower() != "none" and not find(chosen or (), MeasurementNoise):
        if flag is not None and not chosen:
            raise jaxsde.InputError("--errors gives a measurement noise, and --effects none refuses it. Leave one out.")
        return (*(chosen if chosen is not None else as_model(settings.model).effects), MeasurementNoise())
    return chosen


def _page(result: Fit | MapFit) -> str:
    with showing(sys.stderr.isatty()):
        return report.render(result)


def _deliver(result: Fit | MapFit, out: Path, source: str) -> None:
    command = shlex.join(["jaxsde", *sys.argv[1:]])
    # A file's name need not be valid text, and the saved fit and the page must be.
    note_origin(result, *(text.encode(errors="replace").decode() for text in (source, command)))
    outputs.write_results(result, out, _page(result), summary_json(result))
    click.echo("\n" + str(result.summary()).split("\n", str(result.series).count("\n") + 2)[-1])
    click.echo("Checks\n" + "\n".join(f"  {line}" for line in str(result.check()).splitlines()))
    click.echo(f"\n{report.verdict(result)[1]}\nWrote {', '.join(outputs.RESULTS)} in {out}")


def fit(
    files: tuple[str, ...],
    out: Path,
    config: Path | None,
    force: bool,
    resume: bool,
    stride: int,
    flags: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    settings = load_config(config)
    options = settings.sampler | {name: value for name, value in flags.items() if value is not None}
    options["effects"] = _effects(flags["effects"], settings, reading)
    with outputs.checkpoint_folder(out, force=force, resume=resume) as checkpoint:
        series = _read(files, stride, reading)
        result = jaxsde.fit(
            series, model=settings.model, checkpoint=checkpoint, resume=resume, progress=sys.stderr.isatty(), **options
        )
        _deliver(result, out, _source(files))
    if estimate_of(result).interrupted:
        raise KeyboardInterrupt


def fit_map(
    files: tuple[str, ...],
    out: Path,
    config: Path | None,
    force: bool,
    stride: int,
    penalty: str | None,
    strength: float | None,
    effects: str | None,
    reading: dict[str, Any],
) -> None:
    settings = load_config(config)
    outputs.require_free([out / name for name in outputs.RESULTS], force)
    chosen = build_part("penalty", {"type": penalty}) if penalty else settings.penalty or jaxsde.penalties.Ridge()
    if strength is not None:
        if isinstance(chosen, jaxsde.penalties.StudentT | jaxsde.penalties.Custom):
            raise jaxsde.InputError("The student_t penalty has no strength. Set its df and scale in a config.")
        chosen = type(chosen)(strength)
    asked = _effects(effects, settings._replace(model=settings.model or jaxsde.Model()), reading)
    _deliver(
        jaxsde.fit_map(_read(files, stride, reading), model=settings.model, penalty=chosen, effects=asked),
        out,
        _source(files),
    )


def demo(out: Path, force: bool, seed: int) -> None:
    outputs.require_free([out / name for name in outputs.RESULTS], force)
    click.echo("Simulating the double well dX = 4X(1 - X²) dt + dW for T = 80, and fitting it with no model given.")
    path = jaxsde.simulate(lambda x: 4 * x * (1 - x**2), 1.0, 1.0, dt=0.05, steps=1600, substeps=50, seed=seed)
    result = jaxsde.fit(path, dt=0.05, seed=seed, progress=sys.stderr.isatty())
    click.echo(result.series)
    _deliver(result, out, "a simulated double well")
    truth, (lower, upper) = 4 * path * (1 - path**2), result.drift_interval(path)
    click.echo(
        f"\nAgainst the truth, over the path: drift MSE {np.mean((result.drift(path) - truth) ** 2):.3f} "
        f"(the drift's own mean square is {np.mean(truth**2):.2f}); the 90% band holds it at "
        f"{np.mean((lower <= truth) & (truth <= upper)):.0%} of the points; "
        f"σ² is {result.diffusion(path).mean():.3f} for a true 1."
    )


def _load(path: Path) -> Fit | MapFit:
    return jaxsde.load(path / "fit.nc" if path.is_dir() else path)


def write_report(path: Path, out: Path | None, force: bool) -> None:
    target = out or (path if path.is_dir() else path.parent)
    target = target if target.suffix.lower() in (".html", ".htm") else target / "report.html"
    result = _load(path)
    outputs.require_free([target], force)
    page = _page(result)
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic(target) as scratch:
        scratch.write_text(page, encoding="utf-8")
    click.echo(f"Wrote {target}")


def simulate(path: Path, out: Path, force: bool, steps: int, dt: float | None, **options: Any) -> None:
    result = _load(path)
    outputs.require_free([out], force)
    paths = result.simulate(steps, dt=dt, **options)
    index = np.indices(paths.shape[:2]).reshape(2, -1)
    rows = np.column_stack([index[0] + 1, index[1] * (dt or result.series.dt), paths.reshape(-1, paths.shape[2])])
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(out) as scratch:
        outputs.write_csv(scratch, ["path", "time", *estimate_of(result).domain.names], rows)
    click.echo(f"Wrote {len(paths):,} path(s) of {steps:,} steps to {out}")
