"""The `jaxsde` command: its subcommands and their flags, and how a failure is shown. `actions` does the work.

The docstring of each subcommand is its text under `--help`.
"""

import io
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from jaxsde._cli import options
from jaxsde._support.errors import InputError, NumericalError
from jaxsde._version import __version__

# The flags of `jaxsde fit` that are arguments of `jaxsde.fit`.
_FIT_FLAGS = ("chains", "warmup", "draws", "thin", "seed", "dtype", "checkpoint_seconds", "effects")

# Exit statuses. Click has its own, 2, for a mistyped command.
_STATUS_REFUSED = 1  # bad input, a numerical failure, or a lack of memory or of access to a file
_STATUS_INTERRUPTED = 130  # the shell's convention for Ctrl-C


def _load_actions() -> Any:
    """Return the module `actions`, with JAX's compilation cache on. It is imported late, so that `--help` is quick."""
    from jaxsde._cli import actions
    from jaxsde._support.compilation_cache import use_compilation_cache

    use_compilation_cache()
    return actions


def _without_unset(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags without those that are None, so that the library's own defaults apply."""
    return {name: value for name, value in flags.items() if value is not None}


def _examples(*lines: str) -> str:
    """Return the examples that end a command's help. The leading backspace stops click from rewrapping them."""
    return "\b\nExamples:\n" + "\n".join(f"  jaxsde {line}" for line in lines)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=_examples("demo --out demo", "fit series.csv --dt 0.05 --out result"),
)
@click.version_option(__version__, prog_name="jaxsde")
def cli() -> None:
    """Learn dX = b(X) dt + σ(X) dW from a time series, with a posterior."""


@cli.command(
    epilog=_examples(
        "fit series.csv --dt 0.05 --out result",
        "fit ice.csv --time Age --age --columns Ca --log --out ice",
        "fit spots.csv --track id --time frame --dt 0.00748 --columns x,y --out spots",
        "fit cells.txt --paths rows --dt 0.1667 --effects inertia,auto --out cells",
        "fit run*.csv --out runs",
        "fit lake.csv --columns oxygen --inputs temperature,wind --out lake",
        "fit series.csv --dt 0.05 --out result --draws 5000 --resume",
    )
)
@click.argument("file", metavar="FILE...", nargs=-1, required=True)
@options.out_folder
@options.reading
@options.config
@options.effects
@options.bounds
@click.option("--chains", type=int, help="[default: 4]")
@click.option("--warmup", type=int, help="Draws that each chain discards.  [default: 500]")
@click.option("--draws", type=int, help="Draws that each chain keeps.  [default: 1000]")
@click.option("--thin", type=int, help="Sweeps a draw.")
@click.option("--seed", type=int, help="[default: 0]")
@click.option("--dtype", type=click.Choice(["float64", "float32"]), help="The sampler's precision.")
@click.option("--checkpoint-seconds", type=float, help="Time between checkpoints.  [default: 3]")
@click.option("--resume", is_flag=True, help="Go on with the run in DIR, or extend it to more --draws.")
@options.force
def fit(
    file: tuple[str, ...],
    out: Path,
    config: Path | None,
    force: bool,
    resume: bool,
    stride: int,
    bounds: Any,
    **flags: Any,
) -> None:
    """Sample the posterior for FILE. Several files, or a pattern, are several paths; - is the standard input.

    Writes fit.nc, drift.csv, summary.json and report.html in DIR. COL is a name, or a position counted from 1.
    """
    fit_flags = {name: flags[name] for name in _FIT_FLAGS}
    read_flags = {name: value for name, value in flags.items() if name not in _FIT_FLAGS}
    _load_actions().fit(file, out, config, force, resume, stride, fit_flags, bounds, _without_unset(read_flags))


@cli.command(
    "map",
    epilog=_examples(
        "map series.csv --dt 0.05 --out best", "map series.csv --dt 0.05 --penalty lasso --strength 2 --out best"
    ),
)
@click.argument("file", metavar="FILE...", nargs=-1, required=True)
@options.out_folder
@options.reading
@options.config
@options.effects
@options.bounds
@click.option("--penalty", type=click.Choice(["ridge", "lasso", "group_lasso", "student_t"]), help="[default: ridge]")
@click.option("--strength", type=float, help="The penalty's strength.  [default: 1]")
@options.force
def map_(
    file: tuple[str, ...],
    out: Path,
    config: Path | None,
    force: bool,
    stride: int,
    penalty: str | None,
    strength: float | None,
    effects: str | None,
    bounds: Any,
    **read_flags: Any,
) -> None:
    """Find a penalised point estimate for FILE.

    Writes the same files as fit.
    """
    _load_actions().fit_map(
        file, out, config, force, stride, penalty, strength, effects, bounds, _without_unset(read_flags)
    )


@cli.command(epilog=_examples("demo --out demo"))
@options.out_folder
@click.option("--seed", type=int, default=0, show_default=True)
@options.force
def demo(out: Path, force: bool, seed: int) -> None:
    """Simulate a double well, fit it, and say how close the fit came."""
    _load_actions().demo(out, force, seed)


@cli.command(epilog=_examples("report result/fit.nc --out page.html", "report result --force"))
@click.argument("path", metavar="FIT", type=options.PATH)
@click.option("--out", type=options.PATH, help="An .html file or a folder.  [default: beside FIT]")
@options.force
def report(path: Path, out: Path | None, force: bool) -> None:
    """Write the report of a saved fit: a fit.nc, or its folder."""
    _load_actions().write_report(path, out, force)


@cli.command(
    epilog=_examples(
        "simulate result --steps 500 --paths 20 --out paths.csv", "simulate result/fit.nc --x0 0.1,-0.3 --out paths.csv"
    )
)
@click.argument("path", metavar="FIT", type=options.PATH)
@click.option("--out", metavar="FILE.csv", type=options.PATH, required=True, help="The table to write.")
@click.option("--steps", type=int, default=1000, show_default=True)
@click.option("--paths", type=int, default=1, show_default=True)
@click.option(
    "--x0",
    metavar="A,B",
    callback=options.number_list_parser(example="0.1,-0.3"),
    help="The start.  [default: the last observation]",
)
@click.option(
    "--inputs",
    metavar="A,B",
    callback=options.number_list_parser(example="20,0.5"),
    help="The values at which to hold the inputs, if the fit has any.",
)
@click.option("--dt", type=float, help="[default: the data's step]")
@click.option("--seed", type=int, default=0, show_default=True)
@options.force
def simulate(**arguments: Any) -> None:
    """Simulate paths from a saved fit, each under its own posterior draw."""
    _load_actions().simulate(**arguments)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    """Print a warning's message alone, without the file and the line that Python would add."""
    click.echo(f"Warning: {message}", err=True)


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status. A foreseen failure gives one message, and no traceback.

    Args:
        arguments: The words after `jaxsde`. None takes those of this process.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every terminal has σ
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return cli.main(arguments, "jaxsde", standalone_mode=False) or 0
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except (InputError, NumericalError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            return _STATUS_REFUSED
        except MemoryError:
            click.echo("Error: out of memory. Use fewer columns, --rows or --stride, or keep fewer --draws.", err=True)
            return _STATUS_REFUSED
        except click.Abort:
            click.echo("Interrupted. To go on with a fit, run the same command with --resume.", err=True)
            return _STATUS_INTERRUPTED
