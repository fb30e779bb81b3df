"""A stack of regressions on a dictionary, as a job for the adaptive sampler."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsde._functions.dictionary import MONOMIAL, PLAIN, Catalogue, Dictionary
from jaxsde._functions.field import Field
from jaxsde._functions.products import Products, mean_columns
from jaxsde._inference.adaptive import EMPTY, Anchor, Design, Draw, Regressions, State
from jaxsde._inference.protocol import Job
from jaxsde._likelihood.regression import Equation, Offer, Sums, orthogonal
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.beliefs import (
    AMPLITUDES,
    DISPERSION_SCALE,
    DISPERSION_SHAPE,
    Beliefs,
    amplitude_prior,
    choice_priors,
)
from jaxsde._planning.part import Part
from jaxsde._planning.steadiness import constant_law, log_odds, steady
from jaxsde._running.chains import Chains
from jaxsde._support.arrays import Array
from jaxsde._support.errors import NumericalError
from jaxsde._support.threads import cores, meanwhile

_SLOTS_ALONE = 9  # for d = 1 the noise keeps the drift's sizes, so that the two share their compiled sampler
_SPARE_SLOTS, _SLOTS_AN_ATOM = 4, 2.5  # above, enough that the prior's count of atoms is hardly ever cut off
_PILOT_SWEEPS = np.array([80] + [1] * 60)  # the first entry is warm-up; a pilot only has to be close
# Shares of the proposal: for the empty atom, for the prior, for every atom alike, and for those that a pilot used.
_EMPTY, _AS_PRIOR, _ALIKE, _AS_PILOT = 0.1, 0.35, 0.25, 0.3
_PROPOSAL = 4_096  # entries
_LARGEST_BLANK = 2e7  # numbers in a design: a larger one takes longer to fill than its sampler to compile
_COMPILED: set[Any] = set()
_ANCHOR_VARIANCE = 1e-3  # of that of a constant: as good as 0, and still within the reach of float32
_IDLE = 0.02  # squared standard errors: a kernel that adds less to a pilot's mean is left out of it


def _start(design: Design, slots: int) -> State:
    equations, size = design.gram.shape[:2]
    atoms = np.full((equations, slots), size + EMPTY, np.int32)
    atoms[:, 0] = 0
    index, ones = np.zeros(equations, np.int32), np.ones((equations, slots))
    constants = None if design.constants is None else design.constants[0]
    process = np.zeros(design.power[:, 0].shape)
    return State(atoms, ones, 0 * ones, index, index, process, np.ones(equations), constants, index)


def _proposing(design: Design, used: np.ndarray | None = None) -> Design:
    """`used` (..., equations, slots) are atoms that a pilot drew. Any proposal gives the same posterior."""
    size = design.gram.shape[1]
    tables, counts = np.zeros((len(design.gram), _PROPOSAL), np.int32), np.ones((len(design.gram), size))
    for e, prior in enumerate(np.exp(design.log_atom[:, :EMPTY])):
        parts = [(_AS_PRIOR, prior), (_ALIKE, prior > 1e-100)]
        if used is not None:
            parts.append((_AS_PILOT, np.bincount(used[..., e, 1:].ravel(), minlength=size)[:EMPTY] ** 0.5))
        mixed = sum(share * own / max(own.sum(), 1e-300) for share, own in parts)
        room = (1 - _EMPTY) * _PROPOSAL - size
        whole = np.floor(room * mixed / max(np.sum(mixed), 1e-300) + 1e-6).astype(int) + (prior > 0)
        whole = np.append(whole, _PROPOSAL - whole.sum())
        tables[e], counts[e, :-1] = np.repeat(np.arange(size - 1), whole), np.maximum(whole, 1)
    return design._replace(proposal=tables, log_proposal=np.log(counts))


class Regressor:
    """What a prior offers of a dictionary to one kind of equation, and the way from the data's sums to a job."""

    def __init__(
        self,
        dictionary: Dictionary | Products,
        catalogue: Catalogue,
        beliefs: Beliefs,
        at_rest: np.ndarray | None = None,
    ) -> None:
        """The anchor holds on average over the drivers `at_rest`."""
        self.dictionary, self.catalogue, self._beliefs = dictionary, catalogue, beliefs
        self._compiling: Future[Any] | None = None
        state = dictionary.state if isinstance(dictionary, Products) else dictionary
        alone = len(state.frame.center) == 1 and dictionary.size == state.size
        self._slots = _SLOTS_ALONE if alone else _SPARE_SLOTS + int(np.ceil(_SLOTS_AN_ATOM * beliefs.atoms))
        atoms, kernels = choice_priors(catalogue, beliefs, self._slots)
        kept = (atoms > 0) | (catalogue.atoms == 0) | alone | (catalogue.family == PLAIN) & (PLAIN in beliefs.families)
        offered = (kernels > 0) | alone
        self._atoms, self._kernels, self._lengths = atoms[kept], kernels[offered], catalogue.lengthscale[offered]
        # A monomial is scaled to its root mean square, which for a power of 3 is nearly all in the tails.
        slab = (
            beliefs.slab
            * np.where(
                np.isin(catalogue.family, (MONOMIAL, PLAIN)), np.maximum(beliefs.monomial_slab * catalogue.width, 1), 1
            )[kept]
        )
        self.offer = Offer(catalogue.atoms[kept], slab, catalogue.columns[offered], catalogue.whitening[offered])
        self._origin = np.zeros(dictionary.size)
        self._anchoring = beliefs.anchor * atoms[catalogue.family == PLAIN].any()
        if self._anchoring and state.plain is not None:
            self._origin = state(state.plain.frame.center[None])[0]
        if self._anchoring and isinstance(dictionary, Products) and at_rest is not None:
            own, other = dictionary.pairs
            self._origin = self._origin[own] * mean_columns(dictionary.driver, at_rest)[other]

    def _steady(self, equations: Iterable[Equation], slight: float) -> np.ndarray:
        amplitudes = amplitude_prior(self._beliefs)
        odds = self._atoms * (self._slots - 1) / (1 - self._atoms.sum()), self._kernels, amplitudes[1:] / amplitudes[0]
        return steady(np.array([log_odds(own, *odds) - slight * own.rows for own in equations]))

    def _job(
        self, gram: Array, cross: Array, power: Array, rows: Array, to_columns: Array, constants: Array = None
    ) -> Job:
        def for_each(value: Any) -> np.ndarray:
            return np.repeat(np.array([value]), len(gram), axis=0)

        with np.errstate(divide="ignore"):
            design = Design(
                gram,
                cross,
                power,
                log_atom=for_each(np.log(np.append(self._atoms, [1 - self._atoms.sum(), 0]))),
                log_kernel=for_each(np.log(self._kernels)),
                log_amplitude=for_each(np.log(amplitude_prior(self._beliefs))),
                amplitudes=for_each(AMPLITUDES),
                rows=rows,
                dispersion_shape=for_each(DISPERSION_SHAPE),
                dispersion_scale=for_each(DISPERSION_SCALE),
                anchor=Anchor(
                    for_each(np.append(self._origin[self.offer.atoms] * self.offer.slab, [0, 0])),
                    np.einsum("cj,ecji->eci", self._origin[self.offer.columns], to_columns),
                    _ANCHOR_VARIANCE / np.maximum(gram[:, 0, 0], 1),
                    for_each(np.log(self._anchoring)),
                ),
                constants=constants,
            )
        return Job(Regressions(), _proposing(design), _start(design, self._slots))

    def compile_meanwhile(self, count: int) -> None:
        """The sampler of so many equations, on another thread while their sums are collected."""
        size, (kernels, rank) = len(self._atoms) + 2, self.offer.columns.shape
        shapes: tuple[tuple[int, ...], ...] = (
            (count, size, size),
            (count, kernels, size, rank),
            (count, kernels, rank),
            (count,),
        )
        shapes += ((count, kernels, rank, rank),)
        if cores() > 1 and shapes not in _COMPILED and math.prod(shapes[1]) < _LARGEST_BLANK:
            _COMPILED.add(shapes)
            self._compiling = meanwhile(_short_run, self._job(*map(np.zeros, shapes)), np.zeros(1, int))

    def part(
        self,
        sums: Sums,
        unit: np.ndarray,
        offset: np.ndarray,
        precision: np.ndarray | None = None,
        factors: np.ndarray | None = None,
        slight: float = 0.0,
    ) -> Part:
        """`factors` are on the weights that the equations share. `precision` is as for `orthogonal`.

        A noise counts as constant if its dependence on the state gains under `slight` a row in log-likelihood.
        """
        if self._compiling is not None:
            self._compiling.result()
        groups, count, offer = orthogonal(sums, self.offer, precision), len(unit), self.offer

        def equation(e: int) -> Equation:
            group, member = (e, 0) if len(groups) == count else (0, e)
            return groups[group].equation(member, unit[e], 1.0 if factors is None else factors[e])

        constant = np.zeros(count, bool)
        if self._beliefs.may_be_steady:
            constant = self._steady(map(equation, range(count)), slight)
        searched, first = np.flatnonzero(~constant).tolist(), equation(0)
        gram, cross, power, to_columns, rows = (np.empty((len(searched), *np.shape(own))) for own in first)
        for k, e in enumerate(searched):
            gram[k], cross[k], power[k], to_columns[k], rows[k] = equation(e) if e else first

        laws = [constant_law(equation(e)) for e in np.flatnonzero(constant).tolist()]
        decoder = AdaptiveDecoder(
            self.dictionary,
            np.append(offer.atoms, [0, 0]).astype(np.int32),
            np.append(offer.slab, [0, 0]),
            offer.columns.astype(np.int32),
            to_columns,
            self._lengths,
            unit,
            offset,
            np.argsort(np.argsort(constant, kind="stable")) if laws else None,
        )
        return Part(self._job(gram, cross, power, rows, to_columns, np.transpose(laws) if laws else None), decoder)


def _short_run(job: Job, counts: np.ndarray) -> Any:
    chains = Chains([job], chains=2, seed=0, devices=jax.local_devices()[:1])
    return chains.advance(chains.initial(), 0, counts)[0].draws


def is_steady(part: Part) -> bool:
    return not len(part.job.design.gram)


def _without_idle_kernels(design: Design, draws: Draw) -> Draw:
    process = draws.process.copy()
    for e, c in np.ndindex(*design.power.shape[:2]):
        chosen = draws.kernel[..., e] == c
        if design.power[e, c] @ (process[chosen, e].sum(axis=0) / chosen.size) ** 2 < _IDLE:
            process[chosen, e] = 0
    return draws._replace(process=process)


def pilot_run(part: Part, known: Callable[..., Any] | None = None) -> tuple[Field, Part]:
    """A short run, and the part with a proposal that has learned from it.

    Its seed is its own, so that the posterior sampled in the end depends on the data alone.
    """
    design, draws = part.job.design, jax.tree.map(lambda own: own[:, 1:], _short_run(part.job, _PILOT_SWEEPS))
    field = part.field(_without_idle_kernels(design, draws), known)
    if not (np.isfinite(field.coefficients).all() and np.isfinite(draws.process).all()):
        raise NumericalError(
            "The pilot fit failed: the series has too little noise for float64 to resolve, or extreme outliers. "
            "Mark outliers as NaN, try a longer stride, or give an explicit model."
        )
    return field, part._replace(job=replace(part.job, design=_proposing(design, draws.atoms)))
