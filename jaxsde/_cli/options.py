"""The flags that several commands share, each as a decorator for a click command."""

import re
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)


def number_list_parser(example: str) -> Callable[..., Any]:
    """Return a click callback that reads a flag's value as numbers with commas between. An error shows `example`."""

    def parse(context: click.Context, parameter: click.Parameter, value: str | None) -> list[float] | None:
        """Return the numbers, or None if the flag was not given."""
        if value is None:
            return None
        try:
            return [float(number) for number in value.split(",")]
        except ValueError:
            raise click.BadParameter(f"write it like {example}") from None

    return parse


def _parse_bounds(text: str) -> tuple[float | None, float | None]:
    """Return the lower and the upper bound in a text such as "0:1", with None for one that is left out."""
    try:
        lower, upper = (float(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not LOW:HIGH. Write 0:1, or 0: for a floor alone.") from None
    return lower, upper


def effect_names() -> list[str]:
    """Return the names of the effects in the registry, which are those of the modules that it imports.

    They are read from its text, since to import it would bring in JAX, and `--help` must be quick.
    """
    registry = resources.files("jaxsde").joinpath("effects.py").read_text("utf-8")
    return re.findall(r"^from \S+\.(\w+) import ", registry, re.MULTILINE)


# How to read the data. All but --stride are arguments of `jaxsde.read`.
_READING_OPTIONS = [
    click.option("--dt", type=float, help="The time step."),
    click.option(
        "--time",
        metavar="COL",
        help="The time column, or several (year,month), or 'none'. By default it is looked for.",
    ),
    click.option("--columns", metavar="A,B", help="The columns to fit."),
    click.option(
        "--errors",
        metavar="COL",
        help="The columns of error bars, or 'none'. By default, names such as x_err are looked for.",
    ),
    click.option("--inputs", metavar="A,B", help="The columns of measured drivers."),
    click.option(
        "--track",
        metavar="COL",
        help="The column that names each row's path, or 'none'. By default, names such as id are looked for.",
    ),
    click.option("--paths", type=click.Choice(["columns", "rows"]), help="Each of these is a path."),
    click.option("--stride", type=int, default=1, help="Use one point in this many."),
    click.option("--rows", metavar="A:B", help="Use only these rows of data."),
    click.option("--missing", metavar="VALUE", multiple=True, help="A number or word that marks a missing value."),
    click.option("--age", is_flag=True, help="The time column runs backward."),
    click.option("--log", is_flag=True, help="Fit the logarithm of each column."),
    click.option(
        "--periodic",
        metavar="[A,B=360]",
        is_flag=False,
        flag_value="all",
        help="Columns that are angles, each with its period unless that is 2π. Alone, it means all.",
    ),
    click.option(
        "--time-unit", metavar="UNIT", help="For dates: ms, s, min, h, d or yr. For numbers: their unit's name."
    ),
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the file leaves it open."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--encoding", help="The code page of a file that is not Unicode."),
]

force = click.option("--force", is_flag=True, help="Replace a result that is already there.")
out_folder = click.option("--out", metavar="DIR", type=PATH, required=True, help="The folder to write to.")
effects = click.option(
    "--effects",
    metavar="A,B",
    help=f"How the record differs from a plain diffusion: {', '.join(effect_names())}, auto; or none.",
)
bounds = click.option(
    "--bounds",
    metavar="LOW:HIGH",
    callback=lambda context, option, text: None if text is None else _parse_bounds(text),
    help="The state cannot pass these. Either may be left out.",
)
config = click.option("--config", metavar="M.toml", type=PATH, help="A model. Flags override it.")


def reading(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add to a command all the flags that say how to read the data."""
    for option in reversed(_READING_OPTIONS):  # --help lists first the one that is added last
        command = option(command)
    return command
