"""What each command does, once `main` has parsed its flags. Importing this brings in JAX, which `--help` does without.

These arguments recur:

    files: The data files, where "-" is the standard input.
    out: The folder or the file to write.
    config_path: A TOML file with a model and its settings, or None.
    force: Whether a result that is already there may be replaced.
    stride: One point in this many is used.
    read_options: The keyword arguments for `jaxsde.read`.
"""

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
from jaxsde._cli.config import Config, build_component, load_config
from jaxsde._cli.report_text import verdict
from jaxsde._cli.summary_json import summary_json
from jaxsde._data.objects import as_series
from jaxsde._data.series import Series
from jaxsde._model.effects.bounds import with_bounds
from jaxsde._model.effects.choice import Effects, as_effects, explicit_effects
from jaxsde._model.effects.effect import Effect
from jaxsde._model.effects.measurement_noise import uses_error_bars, with_error_bars
from jaxsde._model.model import as_model
from jaxsde._support.files import atomic
from jaxsde._support.progress_bars import showing
from jaxsde.penalties import Penalty

BoundsFlag = tuple[float | None, float | None] | None  # the lower and the upper bound of --bounds, if it is there


def _read_and_describe(files: tuple[str, ...], stride: int, read_options: dict[str, Any]) -> Series:
    """Read the series, print what was read, and return it."""
    series = as_series(jaxsde.read(files, **read_options), stride=stride)
    click.echo(series)
    return series


def _describe_source(files: tuple[str, ...]) -> str:
    """Return a phrase for where the data came from, such as "run1.csv and 3 more"."""
    first = "the standard input" if files[0] == "-" else Path(files[0]).name
    if len(files) == 1:
        return first
    return f"{first} and {len(files) - 1:,} more"


def _with_bounds(effects: Effects | None, bounds: BoundsFlag, config: Config) -> Effects | None:
    """Return the effects, which None leaves to the model, with those bounds in place of any others."""
    if bounds is None:
        return effects
    if effects is None:
        effects = as_model(config.model).effects
    return as_effects(with_bounds(effects, *bounds))


def _choose_effects(effects_flag: str | None, config: Config, read_options: dict[str, Any]) -> Effects | None:
    """Return the effects to fit, such as measurement noise or jumps, or None to leave them to the model.

    --effects names them, and the config may still fix their parameters. --errors implies measurement noise.
    """
    effects = config.effects
    if effects_flag is not None:
        configured = {effect.name: effect for effect in explicit_effects(config.effects or ())}
        effects = tuple(
            configured.get(effect.name, effect) if isinstance(effect, Effect) else effect  # the other case is "auto"
            for effect in as_effects(effects_flag)
        )

    has_error_bars = read_options.get("errors", "none").lower() != "none"
    if not has_error_bars or uses_error_bars(effects or ()):
        return effects
    if effects_flag is not None and not effects:
        raise jaxsde.InputError("--errors gives a measurement noise, and --effects none refuses it. Leave one out.")
    if effects is None:
        effects = as_model(config.model).effects
    return with_error_bars(effects)


def _choose_penalty(penalty_flag: str | None, strength: float | None, config: Config) -> Penalty:
    """Return the penalty of --penalty, or else of the config, or else a ridge; with any --strength put in."""
    if penalty_flag:
        penalty = build_component("penalty", {"type": penalty_flag})
    else:
        penalty = config.penalty or jaxsde.penalties.Ridge()
    if strength is None:
        return penalty
    if isinstance(penalty, jaxsde.penalties.StudentT | jaxsde.penalties.Custom):
        raise jaxsde.InputError("The student_t penalty has no strength. Set its df and scale in a config.")
    return type(penalty)(strength)


def _render_report(result: Fit | MapFit) -> str:
    """Return the report's HTML, and show the progress of its pictures on a terminal."""
    with showing(sys.stderr.isatty()):
        return report.render(result)


def _as_valid_text(text: str) -> str:
    """Return the text with "?" for whatever UTF-8 cannot hold."""
    return text.encode(errors="replace").decode()


def _write_and_print_results(result: Fit | MapFit, out: Path, source: str) -> None:
    """Write a fit's files in `out`, and print its summary, checks and verdict. `source` says what it was fitted to."""
    command = shlex.join(["jaxsde", *sys.argv[1:]])
    # A file's name need not be valid text, and the saved fit and the page must be.
    note_origin(result, _as_valid_text(source), _as_valid_text(command))
    outputs.write_results(result, out, _render_report(result), summary_json(result))

    # The summary opens with a heading and the series, which has been printed already.
    num_series_lines = str(result.series).count("\n") + 1
    summary_body = str(result.summary()).split("\n", num_series_lines + 1)[-1]
    click.echo("\n" + summary_body)
    click.echo("Checks\n" + "\n".join(f"  {line}" for line in str(result.check()).splitlines()))
    click.echo(f"\n{verdict(result).text}\nWrote {', '.join(outputs.RESULT_FILES)} in {out}")


def fit(
    files: tuple[str, ...],
    out: Path,
    config_path: Path | None,
    force: bool,
    resume: bool,
    stride: int,
    fit_flags: dict[str, Any],
    bounds: BoundsFlag,
    read_options: dict[str, Any],
) -> None:
    """Sample the posterior and write the results, with a checkpoint beside them.

    `fit_flags` holds keyword arguments for `jaxsde.fit`. Each overrides the config, unless it is None.

    Raises:
        KeyboardInterrupt: If Ctrl-C cut the sampling short. The results so far have then been written.
    """
    config = load_config(config_path)
    options = config.sampler_options | {name: value for name, value in fit_flags.items() if value is not None}
    options["effects"] = _with_bounds(_choose_effects(fit_flags["effects"], config, read_options), bounds, config)
    with outputs.checkpoint_folder(out, force=force, resume=resume) as checkpoint:
        series = _read_and_describe(files, stride, read_options)
        result = jaxsde.fit(
            series, model=config.model, checkpoint=checkpoint, resume=resume, progress=sys.stderr.isatty(), **options
        )
        _write_and_print_results(result, out, _describe_source(files))
    if estimate_of(result).interrupted:
        raise KeyboardInterrupt


def fit_map(
    files: tuple[str, ...],
    out: Path,
    config_path: Path | None,
    force: bool,
    stride: int,
    penalty_flag: str | None,
    strength: float | None,
    effects_flag: str | None,
    bounds: BoundsFlag,
    read_options: dict[str, Any],
) -> None:
    """Find a penalised point estimate and write the results. Each flag overrides the config, unless it is None."""
    config = load_config(config_path)
    outputs.require_writable(outputs.result_paths(out), force)
    penalty = _choose_penalty(penalty_flag, strength, config)
    # With no model, `fit_map` takes `Model()`, whose effects are not those of the default for `fit`.
    config_with_model = config._replace(model=config.model or jaxsde.Model())
    effects = _with_bounds(_choose_effects(effects_flag, config_with_model, read_options), bounds, config_with_model)
    series = _read_and_describe(files, stride, read_options)
    result = jaxsde.fit_map(series, model=config.model, penalty=penalty, effects=effects)
    _write_and_print_results(result, out, _describe_source(files))


def _double_well_drift(x: Any) -> Any:
    """Return the demo's true drift, whose wells are at -1 and 1."""
    return 4 * x * (1 - x**2)


def demo(out: Path, force: bool, seed: int) -> None:
    """Simulate a double well, fit it, write the results, and print how close the fit came to the truth."""
    outputs.require_writable(outputs.result_paths(out), force)
    click.echo("Simulating the double well dX = 4X(1 - X²) dt + dW for T = 80, and fitting it with no model given.")
    dt = 0.05
    path = jaxsde.simulate(_double_well_drift, sigma=1.0, x0=1.0, dt=dt, steps=1600, substeps=50, seed=seed)
    result = jaxsde.fit(path, dt=dt, seed=seed, progress=sys.stderr.isatty())
    click.echo(result.series)
    _write_and_print_results(result, out, "a simulated double well")

    true_drift = _double_well_drift(path)
    lower, upper = result.drift_interval(path)
    mean_squared_error = np.mean((result.drift(path) - true_drift) ** 2)
    coverage = np.mean((lower <= true_drift) & (true_drift <= upper))
    click.echo(
        f"\nAgainst the truth, over the path: drift MSE {mean_squared_error:.3f} "
        f"(the drift's own mean square is {np.mean(true_drift**2):.2f}); the 90% band holds it at "
        f"{coverage:.0%} of the points; σ² is {result.diffusion(path).mean():.3f} for a true 1."
    )


def _load_fit(path: Path) -> Fit | MapFit:
    """Return the fit that is saved at `path`: a file, or a folder of results."""
    return jaxsde.load(path / "fit.nc" if path.is_dir() else path)


def write_report(path: Path, out: Path | None, force: bool) -> None:
    """Write the report of the fit that is saved at `path`. `out` is an HTML file, a folder, or None for the fit's."""
    if out is None:
        out = path if path.is_dir() else path.parent
    is_html_file = out.suffix.lower() in (".html", ".htm")
    target = out if is_html_file else out / "report.html"

    result = _load_fit(path)
    outputs.require_writable([target], force)
    page = _render_report(result)
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic(target) as scratch:
        scratch.write_text(page, encoding="utf-8")
    click.echo(f"Wrote {target}")


def simulate(path: Path, out: Path, force: bool, steps: int, dt: float | None, **options: Any) -> None:
    """Simulate from the fit that is saved at `path`, and write a CSV table with a row for each path and time.

    `steps`, `dt` and the `options` are passed to the fit's `simulate`.
    """
    result = _load_fit(path)
    outputs.require_writable([out], force)
    simulated = result.simulate(steps, dt=dt, **options)
    num_paths, num_times, dim = simulated.shape

    path_indices, step_indices = np.indices((num_paths, num_times)).reshape(2, -1)
    times = step_indices * (dt or result.series.dt)
    rows = np.column_stack([path_indices + 1, times, simulated.reshape(-1, dim)])
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(out) as scratch:
        outputs.write_csv(scratch, ["path", "time", *estimate_of(result).domain.names], rows)
    click.echo(f"Wrote {num_paths:,} path(s) of {steps:,} steps to {out}")
