"""The public names, parameters and flags, as data. At a release:

python -m tests.stored.surface > surface-COMMIT.json
"""

import inspect
import json

import click
import jax

import jaxsde
from jaxsde._cli.main import cli
from tests.support import QUICK, linear_path


def parameters(function):
    """Each as its name, whether it may be given by position, and its default."""
    return [
        [own.name, own.kind is not own.KEYWORD_ONLY, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def _describe(name, value):
    is_error = isinstance(value, type) and issubclass(value, Exception)
    yield name, parameters(value) if callable(value) and not is_error and name not in ("Fit", "MapFit") else []
    if is_error:
        yield from ((f"{name} is a {base.__name__}", []) for base in value.__mro__[1:])
    elif inspect.ismodule(value):
        for inner in value.__all__:
            yield from _describe(f"{name}.{inner}", getattr(value, inner))
    elif isinstance(value, type):
        yield from _members(name, value)


def _members(name, value):
    for inner in dir(value):
        if not inner.startswith("_") and not (isinstance(value, tuple) and inner in ("count", "index")):
            member = getattr(value, inner)
            yield f"{name}.{inner}", parameters(member) if inspect.isroutine(member) else []


def surface(fit):
    """`fit` is any default fit with a fixed point and a finding; what its calls return is public too."""
    found = dict(entry for name in jaxsde.__all__ for entry in _describe(name, getattr(jaxsde, name)))
    summary, pure = fit.summary(), jaxsde.sampler(fit.series, model=jaxsde.Model())
    returned = {
        "series": fit.series,
        "summary": summary,
        "equation": summary.equations[0],
        "term": summary.equations[0].terms[0],
        "fixed point": summary.fixed_points[0],
        "noise level": summary.noise[0],
        "finding": fit.check()[0],
        "forecast": fit.forecast(1, paths=2),
        "sampler": pure,
        "state": jax.eval_shape(pure.init, jax.random.key(0)),
    }
    for name, value in returned.items():
        found |= dict(_members(name, value))
    for name, command in cli.commands.items():
        for option in command.params:
            for flag in option.opts + option.secondary_opts:
                found[f"jaxsde {name} {flag}"] = []
                choices = option.type.choices if isinstance(option.type, click.Choice) else ()
                found |= {f"jaxsde {name} {flag} {choice}": [] for choice in choices}
    return found


def rounded_fit():
    return jaxsde.fit(linear_path(1600, 0).round(1), 0.05, **QUICK)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in surface(rounded_fit()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
