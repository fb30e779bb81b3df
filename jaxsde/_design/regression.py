"""Sufficient statistics and priors for the adaptive sampler, and the way back from its draws to a `Field`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsde._arrays import Array, namespace
from jaxsde._design.dictionary import BUMP, KINK, MONOMIAL, STEP, WELL, Catalogue, Dictionary
from jaxsde._design.field import Field

# In the unit of each equation. The first entry switches the Gaussian process off.
AMPLITUDES = np.append(0.0, 2.0 ** np.arange(-3.0, 8.5, 0.5))


class Beliefs(NamedTuple):
    """The prior of one kind of equation."""

    families: dict[int, float]  # how often an atom is of each family
    atoms: float  # the expected number of atoms beside the constant
    process: float  # the probability that there is a Gaussian process
    amplitude: float  # its median amplitude
    slab: float  # the scale of an atom's coefficient
    finest: float  # the narrowest shape or lengthscale allowed
    degree: int  # the highest monomial allowed


def drift_beliefs(dim: int) -> Beliefs:
    families = {MONOMIAL: 0.5, STEP: 0.22, KINK: 0.07, WELL: 0.14, BUMP: 0.07}
    return Beliefs(families, 2.0 + 0.5 * dim, 2 / 3, 1.4, 1.0, 0.0, 99)


# Squared residuals are skewed: a narrow shape would chase the odd large one.
NOISE_BELIEFS = Beliefs({MONOMIAL: 0.5, STEP: 0.3, KINK: 0.2}, 0.4, 0.2, 0.4, 0.5, 0.45, 2)


@dataclass(frozen=True, eq=False)
class Decoder:
    """From the sampler's numbering and units to the dictionary's columns and the user's units."""

    basis: Dictionary
    atoms: np.ndarray  # (P,) columns
    slab: np.ndarray  # (P,), 0 for the empty atom
    columns: np.ndarray  # (C, r)
    to_columns: np.ndarray  # (equations, C, r, r)
    lengthscale: np.ndarray  # (C,)
    unit: np.ndarray  # (equations,)
    offset: np.ndarray  # (equations,)

    def decode(self, draws: dict[str, Array]) -> tuple[Array, Array]:
        """Coefficients and their columns, each (..., equations, J)."""
        xp = namespace(draws)
        atoms, kernel = draws["atoms"], draws["kernel"]
        if xp is np:  # a gather of the matrices would take r times the memory of the draws
            process = np.zeros(draws["process"].shape)  # BLAS would round a draw by how many others there are
            for equation, c in np.ndindex(*self.to_columns.shape[:2]):
                chosen = (kernel == c) & (np.arange(len(self.unit)) == equation)
                process[chosen] = np.einsum("nr,jr->nj", draws["process"][chosen], self.to_columns[equation, c])
        else:
            matrices = xp.asarray(self.to_columns)[xp.arange(len(self.unit)), kernel]
            process = (matrices @ draws["process"][..., None])[..., 0]
        values = xp.concatenate([draws["coefficients"] * xp.asarray(self.slab)[atoms], process], axis=-1)
        values = values * self.unit[:, None] + np.outer(self.offset, np.arange(values.shape[-1]) == 0)
        return values, xp.concatenate([xp.asarray(self.atoms)[atoms], xp.asarray(self.columns)[kernel]], axis=-1)

    def field(self, draws: dict[str, np.ndarray], known: Any = None) -> Field:
        return Field(self.basis, *self.decode(draws), known)


class Batch(NamedTuple):
    """Some rows of a stack of regressions."""

    features: np.ndarray  # (n, Q)
    response: np.ndarray  # (n, equations)
    weights: np.ndarray  # inverse variances: (n, equations), or (n, 1) if the equations share them


def _priors(catalogue: Catalogue, beliefs: Beliefs, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The prior probability of each atom in a slot, and of each kernel."""
    allowed = np.where(
        catalogue.family == MONOMIAL, catalogue.width <= beliefs.degree, catalogue.width >= beliefs.finest
    )
    share = catalogue.share * allowed
    totals = np.bincount(catalogue.family, share)[catalogue.family]
    atoms = (
        np.array([beliefs.families.get(kind, 0.0) for kind in catalogue.family]) * share / np.maximum(totals, 1e-300)
    )
    kernels = catalogue.kernel_share * (catalogue.lengthscale >= beliefs.finest)
    return atoms / atoms.sum() * beliefs.atoms / (slots - 1), kernels / kernels.sum()


def build_regression(
    batches: Iterable[Batch],
    dictionary: Dictionary,
    catalogue: Catalogue,
    beliefs: Beliefs,
    unit: np.ndarray,
    offset: np.ndarray,
) -> tuple[dict[str, np.ndarray], int, Decoder]:
    """One pass over the rows. Returns the arrays of an `adaptive.Design`, its number of slots, and its decoder."""
    dim, equations = len(dictionary.frame.center), len(unit)
    # In one dimension the noise keeps the drift's sizes, so that the two share their compiled sampler.
    slots = 9 if dim == 1 else 4 + int(np.ceil(2.5 * beliefs.atoms))
    atom_prior, kernel_prior = _priors(catalogue, beliefs, slots)
    kept = (atom_prior > 0) | (catalogue.atoms == 0) | (dim == 1)
    kernels = (kernel_prior > 0) | (dim == 1)
    atoms, columns, whitening = catalogue.atoms[kept], catalogue.columns[kernels], catalogue.whitening[kernels]
    # A monomial is scaled to its root mean square, which for a power of 3 is nearly all in the tails.
    slab = beliefs.slab * np.where(catalogue.family == MONOMIAL, np.maximum(catalogue.width, 1), 1)[kept]
    size = len(atoms) + 2  # the empty atom and the response

    gram, cross = np.zeros((equations, size, size)), np.zeros((equations, len(columns), size, columns.shape[1]))
    within, rows = np.zeros((equations, *whitening.shape)), 0
    for batch in batches:
        response, rows = (batch.response - offset) / unit, rows + len(batch.response)
        shared = batch.weights.shape[1] == 1
        for e in range(equations):
            root = np.sqrt(batch.weights[:, 0 if shared else e, None]) * unit[0 if shared else e]
            if e == 0 or not shared:
                terms = batch.features[:, atoms] * slab * root
                process = [(batch.features[:, c] * root) @ w for c, w in zip(columns, whitening, strict=True)]
                stacked = np.hstack(process)
                terms_gram, terms_cross = terms.T @ terms, terms.T @ stacked
                process_gram = np.stack([part.T @ part for part in process])
            y = response[:, e] * root[:, 0]
            gram[e, :-2, :-2] += terms_gram
            gram[e, -1] += np.append(y @ terms, [0, y @ y])
            with_process = np.vstack([terms_cross, np.zeros(stacked.shape[1]), y @ stacked])
            cross[e] += with_process.reshape(size, len(columns), -1).swapaxes(0, 1)
            within[e] += process_gram
    gram[:, :, -1] = gram[:, -1]
    # Many atoms are nearly collinear. This keeps their Gram matrix positive definite in the face of rounding.
    gram *= 1 + 1e-11 * np.eye(size)

    power, rotation = np.linalg.eigh(within)
    power = np.maximum(power, 0) + 1e-13 * power[..., -1:]
    # An eigenvector's sign is an accident of rounding. Fixing it keeps the draws the same under a change of units.
    rotation = rotation * np.where(rotation.sum(axis=-2, keepdims=True) < 0, -1, 1)
    distance = np.log(AMPLITUDES[1:] / beliefs.amplitude)
    amplitude_prior = 1 / np.cosh(distance)
    amplitude_prior = np.append(1 - beliefs.process, beliefs.process * amplitude_prior / amplitude_prior.sum())
    with np.errstate(divide="ignore"):
        priors = {
            "log_atom": np.log(np.append(atom_prior[kept], [1 - atom_prior.sum(), 0])),
            "log_kernel": np.log(kernel_prior[kernels]),
            "log_amplitude": np.log(amplitude_prior),
            "amplitudes": AMPLITUDES,
            "rows": np.array(float(rows)),
            "dispersion_shape": np.array(1.0),
            "dispersion_scale": np.array(0.01),
        }
    arrays = {name: np.stack([value] * equations) for name, value in priors.items()}
    arrays |= {"gram": gram, "cross": cross @ rotation, "power": power}
    decoder = Decoder(
        dictionary,
        np.append(atoms, [0, 0]).astype(np.int32),
        np.append(slab, [0, 0]),
        columns.astype(np.int32),
        whitening @ rotation,
        catalogue.lengthscale[kernels],
        unit,
        offset,
    )
    return arrays, slots, decoder
