"""Evaluate a field at many points, each under a different posterior draw, as simulated paths need."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.field import Field
from jaxsde._support.arrays import Array


def per_point_evaluator(field: Field, draws: np.ndarray) -> tuple[Callable[[Any, Array], Array], Any]:
    """Return a traceable function that evaluates draw `draws[i]` of a field at point i, and the arrays that it needs.

    The function is called as `evaluate(arrays, points)`, and returns (k, outputs). Any known drift is left out.

    A draw uses few of a dictionary's shapes, so each point gets a dictionary of those alone.
    """
    basis = field.basis
    weights = field.dense(draws)
    if not isinstance(basis, Dictionary):
        return replace(field, known=None).evaluate, weights

    num_wells = basis.wells.shape[1]
    family_sizes = [len(basis.powers), basis.steps.shape[1], basis.kinks.shape[1], num_wells]
    monomial_weights, *family_weights = np.split(weights, np.cumsum(family_sizes), axis=2)
    used_columns = [_used_columns(family) for family in family_weights]
    used_weights = [
        np.take_along_axis(family, columns[:, None], axis=2)
        for family, columns in zip(family_weights, used_columns, strict=True)
    ]

    steps, kinks, wells, sections = used_columns
    columns_by_attribute = {
        "steps": steps,
        "kinks": kinks,
        "kink_widths": kinks,
        "wells": wells,
        "sections": np.hstack([wells, num_wells + sections]),  # the wells' envelopes come first
    }
    shapes_by_draw = {
        name: np.moveaxis(getattr(basis, name)[..., columns], -2, 0) for name, columns in columns_by_attribute.items()
    }

    def evaluate(arrays: Any, points: Array) -> Array:
        """Evaluate each point's dictionary there, and combine its columns with that point's weights."""
        point_shapes, point_weights = arrays
        features = jax.vmap(lambda shapes, point: replace(basis, **shapes)(point[None]))(point_shapes, points)
        return jnp.sum(features * point_weights, axis=2)

    return evaluate, (shapes_by_draw, np.concatenate([monomial_weights, *used_weights], axis=2))


def _used_columns(weights: np.ndarray) -> np.ndarray:
    """Return for each draw the columns that any equation uses, padded to a common number with unused ones.

    `weights` is (draws, equations, columns).
    """
    is_used = np.count_nonzero(weights, axis=1) > 0
    max_used = is_used.sum(axis=1).max()
    return np.argsort(~is_used, axis=1, kind="stable")[:, :max_used]
