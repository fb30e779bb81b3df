"""A stack of regressions on a dictionary, as a job for the adaptive sampler."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsde._arrays import Array, namespace
from jaxsde._errors import NumericalError
from jaxsde._functions.dictionary import MONOMIAL, Catalogue, Dictionary
from jaxsde._functions.field import Field
from jaxsde._functions.products import Products
from jaxsde._inference.adaptive import EMPTY, Design, Draw, Regressions, State
from jaxsde._inference.protocol import Job
from jaxsde._likelihood.regression import Batch, Offer, inner_products
from jaxsde._planning.beliefs import (
    AMPLITUDES,
    DISPERSION_SCALE,
    DISPERSION_SHAPE,
    Beliefs,
    amplitude_prior,
    choice_priors,
)
from jaxsde._planning.part import Part
from jaxsde._running.chains import Chains

_SLOTS_ALONE = 9  # for d = 1 the noise keeps the drift's sizes, so that the two share their compiled sampler
_SPARE_SLOTS, _SLOTS_AN_ATOM = 4, 2.5  # above, enough that the prior's count of atoms is hardly ever cut off
_PILOT_SWEEPS = np.array([60] + [1] * 60)  # the first entry is warm-up; a pilot only has to be close


@dataclass(frozen=True, eq=False)
class AdaptiveDecoder:
    """From the sampler's numbering and units to the dictionary's columns and the user's units."""

    basis: Dictionary | Products
    atoms: np.ndarray  # (P,) columns
    slab: np.ndarray  # (P,), 0 for the empty atom
    columns: np.ndarray  # (C, r)
    to_columns: np.ndarray  # (equations, C, r, r)
    lengthscale: np.ndarray  # (C,)
    unit: np.ndarray  # (equations,)
    offset: np.ndarray  # (equations,)

    def decode(self, draw: Draw) -> tuple[Array, Array]:
        xp, atoms, kernel = namespace(draw), draw.atoms, draw.kernel
        if xp is np:  # a gather of the matrices would take r times the memory of the draws
            process = np.zeros(draw.process.shape)  # BLAS would round a draw by how many others there are
            for equation, c in np.ndindex(*self.to_columns.shape[:2]):
                chosen = (kernel == c) & (np.arange(len(self.unit)) == equation)
                process[chosen] = np.einsum("nr,jr->nj", draw.process[chosen], self.to_columns[equation, c])
        else:
            matrices = xp.asarray(self.to_columns)[xp.arange(len(self.unit)), kernel]
            process = (matrices @ draw.process[..., None])[..., 0]
        values = xp.concatenate([draw.coefficients * xp.asarray(self.slab)[atoms], process], axis=-1)
        values = values * self.unit[:, None] + np.outer(self.offset, np.arange(values.shape[-1]) == 0)
        return values, xp.concatenate([xp.asarray(self.atoms)[atoms], xp.asarray(self.columns)[kernel]], axis=-1)


def _start(design: Design, slots: int) -> State:
    equations, size = design.gram.shape[:2]
    atoms = np.full((equations, slots), size + EMPTY, np.int32)
    atoms[:, 0] = 0
    index, ones = np.zeros(equations, np.int32), np.ones((equations, slots))
    return State(atoms, ones, 0 * ones, index, index, np.zeros(design.power[:, 0].shape), np.ones(equations))


def adaptive_part(
    batches: Iterable[Batch],
    dictionary: Dictionary | Products,
    catalogue: Catalogue,
    beliefs: Beliefs,
    unit: np.ndarray,
    offset: np.ndarray,
    precision: np.ndarray | None = None,
) -> Part:
    """The last three are as for `inner_products`."""
    state = dictionary.state if isinstance(dictionary, Products) else dictionary
    alone = len(state.frame.center) == 1 and dictionary.size == state.size
    slots = _SLOTS_ALONE if alone else _SPARE_SLOTS + int(np.ceil(_SLOTS_AN_ATOM * beliefs.atoms))
    atom_prior, kernel_prior = choice_priors(catalogue, beliefs, slots)
    kept, kernels = (atom_prior > 0) | (catalogue.atoms == 0) | alone, (kernel_prior > 0) | alone
    # A monomial is scaled to its root mean square, which for a power of 3 is nearly all in the tails.
    slab = beliefs.slab * np.where(catalogue.family == MONOMIAL, np.maximum(catalogue.width, 1), 1)[kept]
    offer = Offer(catalogue.atoms[kept], slab, catalogue.columns[kernels], catalogue.whitening[kernels])
    products = inner_products(batches, offer, unit, offset, precision)

    def for_each(value: Any) -> np.ndarray:
        return np.stack([value] * len(unit))

    with np.errstate(divide="ignore"):
        design = Design(
            products.gram,
            products.cross,
            products.power,
            log_atom=for_each(np.log(np.append(atom_prior[kept], [1 - atom_prior.sum(), 0]))),
            log_kernel=for_each(np.log(kernel_prior[kernels])),
            log_amplitude=for_each(np.log(amplitude_prior(beliefs))),
            amplitudes=for_each(AMPLITUDES),
            rows=products.rows,
            dispersion_shape=for_each(DISPERSION_SHAPE),
            dispersion_scale=for_each(DISPERSION_SCALE),
        )
    decoder = AdaptiveDecoder(
        dictionary,
        np.append(offer.atoms, [0, 0]).astype(np.int32),
        np.append(slab, [0, 0]),
        offer.columns.astype(np.int32),
        products.to_columns,
        catalogue.lengthscale[kernels],
        unit,
        offset,
    )
    return Part(Job(Regressions(), design, _start(design, slots)), decoder)


def pilot_run(part: Part, known: Callable[..., Any] | None = None) -> Field:
    """A short run with a seed of its own, so that the posterior sampled in the end depends on the data alone."""
    chains = Chains([part.job], chains=2, seed=0, devices=jax.local_devices()[:1])
    (chunk,) = chains.advance(chains.initial(), 0, _PILOT_SWEEPS)
    field = part.field(jax.tree.map(lambda draws: draws[:, 1:], chunk.draws), known)
    if not np.isfinite(field.coefficients).all():
        raise NumericalError(
            "The pilot fit failed: the series has too little noise for float64 to resolve, or extreme outliers. "
            "Mark outliers as NaN, try a longer stride, or give an explicit model."
        )
    return field
