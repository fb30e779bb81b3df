"""The public names, parameters and flags, as data. At a release, run this and commit the file.

python -m tests.stored.surface > tests/stored/surface-COMMIT.json
"""

import inspect
import json
from pathlib import Path

import click
import jax
import numpy as np

import jaxsde
from jaxsde._cli.main import cli

STORED = Path(__file__).parent


def parameters(function):
    """Return each parameter of a function as its name, whether it may be given by position, and its default."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        by_position = parameter.kind is not parameter.KEYWORD_ONLY
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        described.append([parameter.name, by_position, default])
    return described


def _describe(name, value):
    """Yield a public name with its parameters, and then every public name inside it."""
    is_error = isinstance(value, type) and issubclass(value, Exception)
    is_called_by_users = callable(value) and not is_error and name not in ("Fit", "MapFit")
    yield name, parameters(value) if is_called_by_users else []
    if is_error:
        yield from ((f"{name} is a {base.__name__}", []) for base in value.__mro__[1:])
    elif inspect.ismodule(value):
        for inner in value.__all__:
            yield from _describe(f"{name}.{inner}", getattr(value, inner))
    elif isinstance(value, type):
        yield from _members(name, value)


def _members(name, value):
    """Yield the attributes and methods that have no underscore, and the position of each field of a named tuple."""
    for inner in dir(value):
        is_tuple_method = isinstance(value, tuple) and inner in ("count", "index")
        if not inner.startswith("_") and not is_tuple_method:
            member = getattr(value, inner)
            yield f"{name}.{inner}", parameters(member) if inspect.isroutine(member) else []
    for position, field in enumerate(getattr(value, "_fields", ())):
        yield f"{name}[{position}] is {field}", []


def _returned_objects():
    """Return one of each kind of object that a public call gives back, from stored fits so that none is sampled."""
    wells, plane, jumping, driven = (
        jaxsde.load(STORED / "fits" / f"{name}.nc") for name in ("rounded", "plane", "wild", "driven")
    )
    summary = wells.summary()
    sampler = jaxsde.sampler(wells.series, model=jaxsde.Model())
    key = jax.random.key(0)
    state = jax.eval_shape(sampler.init, key)
    values = jaxsde.functionals.values(np.arange(3.0))
    options = {"kernel": jaxsde.kernels.Gaussian(), "penalty": jaxsde.penalties.Ridge()}
    return {
        "series": wells.series,
        "summary": summary,
        "equation": summary.equations[0],
        "term": summary.equations[0].terms[0],
        "fixed point": summary.fixed_points[0],
        "noise level": summary.noise[0],
        "transition": summary.transitions[0],
        "quantity": summary.transitions[0].time,
        "irreversibility": plane.summary().irreversibility,
        "event": jumping.summary().events[0],
        "influence": driven.summary().inputs[0],
        "finding": wells.check()[0],
        "forecast": wells.forecast(1, paths=2),
        "states": wells.states(),
        "sampler": sampler,
        "state": state,
        "info": jax.eval_shape(sampler.step, key, state)[1],
        "functionals": values,
        "learned function": jaxsde.functionals.learn(values, np.arange(3.0), **options),
    }


def surface():
    """Return a mapping from every public name and command-line flag to its parameters."""
    names = dict(entry for name in jaxsde.__all__ for entry in _describe(name, getattr(jaxsde, name)))
    for name, value in _returned_objects().items():
        names |= dict(_members(name, value))
    for name, command in cli.commands.items():
        for option in command.params:
            choices = option.type.choices if isinstance(option.type, click.Choice) else ()
            for flag in option.opts + option.secondary_opts:
                names[f"jaxsde {name} {flag}"] = []
                names |= {f"jaxsde {name} {flag} {choice}": [] for choice in choices}
    return names


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(described)}" for name, described in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
