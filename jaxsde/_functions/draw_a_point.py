"""A field at many points, each under a draw of its own, as simulated paths need it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.field import Field
from jaxsde._support.arrays import Array


def draw_a_point(field: Field, draws: np.ndarray) -> tuple[Callable[[Any, Array], Array], Any]:
    """A traceable function of some arrays and of the points, and those arrays. Any known part is left out.

    A draw uses few of a dictionary's shapes, so each point gets a dictionary of those alone.
    """
    basis, weights = field.basis, field.dense(draws)
    if not isinstance(basis, Dictionary):
        return replace(field, known=None).evaluate, weights
    counts = [len(basis.powers), *(own.shape[1] for own in (basis.steps, basis.kinks, basis.wells))]
    monomials, *families = np.split(weights, np.cumsum(counts), axis=2)
    steps, kinks, wells, others = used = [_used(own) for own in families]
    kept = [np.take_along_axis(own, places[:, None], axis=2) for own, places in zip(families, used, strict=True)]
    places = {"steps": steps, "kinks": kinks, "kink_widths": kinks, "wells": wells}
    places["sections"] = np.hstack([wells, counts[-1] + others])
    shapes = {name: np.moveaxis(getattr(basis, name)[..., own], -2, 0) for name, own in places.items()}

    def evaluate(own: Any, points: Array) -> Array:
        features = jax.vmap(lambda shapes, point: replace(basis, **shapes)(point[None]))(own[0], points)
        return jnp.sum(features * own[1], axis=2)

    return evaluate, (shapes, np.concatenate([monomials, *kept], axis=2))


def _used(weights: np.ndarray) -> np.ndarray:
    """For each draw, the columns that any equation uses, and then idle ones up to a common number."""
    flags = np.count_nonzero(weights, axis=1) > 0
    return np.argsort(~flags, axis=1, kind="stable")[:, : flags.sum(axis=1).max()]
