"""What the studies share: the hardware line, kept scores, tables, and the place in the docs where a result goes."""

import argparse
import importlib.util
import json
import os
import platform
import re
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

from jaxsde._support.threads import cores

ROOT = Path(__file__).parent.parent


def hardware():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    accelerator = "no GPU" if device.platform == "cpu" else f"{len(jax.devices())} × {device.device_kind}"
    used = f"{cores()} of " if cores() < os.cpu_count() else ""
    return (
        f"{found[1] if found else platform.processor()}, {used}{os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {accelerator}; Python {platform.python_version()}, "
        f"JAX {jax.__version__}"
    )


def prepare():
    """For a study of many fits: no warnings, and compiled code is kept."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_compilation_cache_dir", str(ROOT / "out" / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def by_key(scores):
    """From a dict for each path to a list for each key."""
    scores = list(scores)
    return {key: [float(own[key]) for own in scores] for key in scores[0]}


def kept(name, measure):
    """Scores from the folder out if they are there, and otherwise from `measure` if it is given."""
    file = ROOT / "out" / f"{name}.json"
    if not file.exists() and measure:
        found = measure()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
        print(name, flush=True)
    return json.loads(file.read_text()) if file.exists() else None


def geometric_mean(values):
    return f"{np.exp(np.mean(np.log(values))):.2f}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def publish(page, section, text, write):
    """Print a result, and with `write` put it between that section's markers in a page of the docs."""
    print(text, end="\n\n", flush=True)
    if write:
        path, opening, closing = ROOT / "docs" / page, f"<!-- {section} -->", f"<!-- /{section} -->"
        before, rest = path.read_text().split(opening)
        path.write_text(f"{before}{opening}\n{text}\n{closing}{rest.split(closing)[1]}")


def compare(doc, page, section, problems, methods, measure, report, *, paths):
    """The command line of a benchmark of methods on problems. `measure` takes a method, a problem and a count."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--paths", type=int, default=paths)
    parser.add_argument("--methods", default=",".join(methods))
    parser.add_argument("--only", default=";".join(problems))
    parser.add_argument("--write", action="store_true", help=f"put the result in docs/{page}.md")
    options = parser.parse_args()
    chosen, names = options.methods.split(","), options.only.split(";")
    if {"peers", "sfi"} & set(chosen) and not importlib.util.find_spec("SFI"):
        parser.error('the peers are not installed: pip install ".[peers]", or choose other --methods')
    prepare()

    def scores(method, name):
        wanted = method in chosen and name in names
        return kept(
            f"{page}/{method}-{name}-{options.paths}",
            wanted and partial(measure, method, problems[name], options.paths),
        )

    results = {name: {method: scores(method, name) for method in methods} for name in problems}
    if all(all(found.values()) for found in results.values()):
        publish(f"{page}.md", section, report(results), options.write)
    else:
        print("The table needs every method on every problem. Run the rest.")
