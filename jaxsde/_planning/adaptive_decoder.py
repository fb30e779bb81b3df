"""From the draws of the adaptive sampler to coefficients on a dictionary."""

from dataclasses import dataclass

import numpy as np

from jaxsde._functions.dictionary import Dictionary
from jaxsde._functions.products import Products
from jaxsde._inference.adaptive import Draw
from jaxsde._support.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class AdaptiveDecoder:
    """From the sampler's numbering and units to the dictionary's columns and the user's units."""

    basis: Dictionary | Products
    atoms: np.ndarray  # (P,) columns
    slab: np.ndarray  # (P,), 0 for the empty atom
    columns: np.ndarray  # (C, r)
    to_columns: np.ndarray  # (equations that are more than a constant, C, r, r)
    lengthscale: np.ndarray  # (C,)
    unit: np.ndarray  # (equations,)
    offset: np.ndarray  # (equations,)
    order: np.ndarray | None = None  # of the equations, where those that are a constant alone are sampled last

    def _process(self, draw: Draw) -> Array:
        xp, equations = namespace(draw), np.arange(len(self.to_columns))
        if xp is not np:
            return (xp.asarray(self.to_columns)[equations, draw.kernel] @ draw.process[..., None])[..., 0]
        process = np.zeros(draw.process.shape)  # a gather of the matrices would take r times the memory of the draws
        for equation, c in np.ndindex(*self.to_columns.shape[:2]):
            chosen = (draw.kernel == c) & (equations == equation) & (draw.amplitude > 0)
            # BLAS would round a draw by how many others there are.
            process[chosen] = np.einsum("nr,jr->nj", draw.process[chosen], self.to_columns[equation, c])
        return process

    def decode(self, draw: Draw) -> tuple[Array, Array]:
        xp = namespace(draw)
        values = xp.concatenate([draw.coefficients * xp.asarray(self.slab)[draw.atoms], self._process(draw)], axis=-1)
        columns = xp.concatenate([xp.asarray(self.atoms)[draw.atoms], xp.asarray(self.columns)[draw.kernel]], axis=-1)
        if self.order is not None:
            first = np.arange(values.shape[-1] if len(self.to_columns) else 1) == 0
            constants = draw.constants[..., None] * first * self.slab[0]
            values, columns = (
                xp.concatenate([own[..., : len(first)], more], axis=-2)[..., self.order, :]
                for own, more in ((values, constants), (columns, xp.zeros(constants.shape, columns.dtype)))
            )
        return values * self.unit[:, None] + np.outer(self.offset, np.arange(values.shape[-1]) == 0), columns
