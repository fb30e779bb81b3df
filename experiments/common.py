"""Small tools that the studies share, to summarise scores and to set them in Markdown tables."""

from pathlib import Path

import jax
import numpy as np

ROOT = Path(__file__).parent.parent


def cache_compiled_code():
    """Have JAX keep all that it compiles in out/compiled, which saves time in a study of many fits."""
    jax.config.update("jax_compilation_cache_dir", str(ROOT / "out" / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def scores_by_name(path_scores):
    """Turn a dict of scores for each path into one dict, with a list of floats for each score."""
    path_scores = list(path_scores)
    return {name: [float(scores[name]) for scores in path_scores] for name in path_scores[0]}


def coverage(lower, upper, truth):
    """Return the share of the intervals from `lower` to `upper` that hold the true value."""
    return np.mean((lower <= truth) & (truth <= upper))


def geometric_mean(values):
    """Return the geometric mean of positive numbers."""
    return np.exp(np.mean(np.log(values)))


def yes_or_no(condition):
    """Return "yes" or "no", for a cell of a table."""
    return "yes" if condition else "no"


def table(header, rows):
    """Return a Markdown table, from a list of headings and a list of rows of cells."""
    lines = []
    for row in [header, ["---"] * len(header), *rows]:
        cells = [str(cell).replace("|", r"\|") for cell in row]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
