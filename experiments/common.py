"""What the studies share: the hardware line, tables, and the place in the docs where a result goes."""

import os
import platform
import re
from pathlib import Path

import jax
import psutil

ROOT = Path(__file__).parent.parent


def hardware():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    accelerator = "no GPU" if device.platform == "cpu" else f"{len(jax.devices())} × {device.device_kind}"
    return (
        f"{found[1] if found else platform.processor()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {accelerator}; Python {platform.python_version()}, "
        f"JAX {jax.__version__}"
    )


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
