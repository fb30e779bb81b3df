"""This module turns regressions on a dictionary of functions into a job for the adaptive sampler, and runs pilots.

There is a regression for each *equation*: a coordinate of the drift, or a parameter of the noise. The sampler fills
its *slots* with *atoms*, which are candidate terms from the dictionary, and adds a Gaussian process with one of several
kernels. The *anchor* is the prior's preference for a zero at the origin. `_inference/adaptive.py` states the model.

A *job* is a sampler with its starting state and its *design*, which is all that it needs of the data and the prior.

A *pilot* is a rough estimate, from a short run of that sampler, about which a likelihood is then linearised.
"""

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
from jaxsde._inference.adaptive import EMPTY, RESPONSE, Anchor, Design, Draw, Regressions, State
from jaxsde._inference.protocol import Job
from jaxsde._likelihood.regression import CandidateColumns, Equation, Sums, orthogonalise
from jaxsde._planning.adaptive_decoder import AdaptiveDecoder
from jaxsde._planning.adaptive_prior import (
    AMPLITUDES,
    DISPERSION_SCALE,
    DISPERSION_SHAPE,
    AdaptivePrior,
    amplitude_probabilities,
    atom_probabilities,
    kernel_probabilities,
)
from jaxsde._planning.constant_noise import are_constant, constant_posterior, dependence_log_odds
from jaxsde._planning.function_job import FunctionJob
from jaxsde._running.chains import Chains
from jaxsde._support.arrays import Array
from jaxsde._support.errors import NumericalError
from jaxsde._support.threads import cores, meanwhile

_SLOTS_IN_ONE_DIMENSION = 9  # for the drift and the noise alike, so that the two share their compiled sampler
# In more dimensions there are enough slots that the prior's count of atoms is hardly ever cut off.
_SPARE_SLOTS = 4
_SLOTS_PER_EXPECTED_ATOM = 2.5

# The sweeps before each draw of a pilot. The first entry is warm-up; a pilot only has to be close.
_PILOT_SWEEPS = np.array([80] + [1] * 60)
_MIN_KERNEL_CONTRIBUTION = 0.02  # in squared standard errors: a kernel that adds less to a pilot's mean is left out

# The sampler proposes atoms from a table. These are its size, and the shares of it that go to each source.
_PROPOSAL_SIZE = 4_096
_EMPTY_SHARE = 0.1  # the empty atom
_PRIOR_SHARE = 0.35  # atoms in proportion to their prior
_UNIFORM_SHARE = 0.25  # every atom alike
_PILOT_SHARE = 0.3  # atoms that a pilot used
_NEGLIGIBLE_PROBABILITY = 1e-100  # an atom with less is there only to keep the arrays' sizes
_ROUNDING_ALLOWANCE = 1e-6  # keeps a count that should be a whole number from being rounded down to the one before

_ANCHOR_VARIANCE = 1e-3  # as a share of the variance of a constant: as good as 0, and yet float32 can resolve it

_MAX_PLACEHOLDER_SIZE = 2e7  # numbers in a design of zeros: a larger one takes longer to fill than to compile for
_COMPILED_SHAPES: set[Any] = set()  # of the designs for which this process has begun to compile the sampler


def _start_state(design: Design, num_slots: int) -> State:
    """Return the state about which chains start: the constant in the first slot, and no other term or process."""
    num_equations, num_columns = design.gram.shape[:2]
    atoms = np.full((num_equations, num_slots), num_columns + EMPTY, np.int32)
    atoms[:, 0] = 0
    zero_indices = np.zeros(num_equations, np.int32)
    return State(
        atoms=atoms,
        slab=np.ones((num_equations, num_slots)),
        coefficients=np.zeros((num_equations, num_slots)),
        kernel=zero_indices,
        amplitude=zero_indices,
        process=np.zeros(design.power[:, 0].shape),
        dispersion=np.ones(num_equations),
        constants=None if design.constants is None else design.constants[0],
        anchored=zero_indices,
    )


def _proposal_counts(prior: np.ndarray, pilot_atoms: np.ndarray | None) -> np.ndarray:
    """Return how often each atom, and then the empty atom, is in one equation's table of proposals.

    Args:
        prior: The prior probability of each atom.
        pilot_atoms: The atoms that a pilot drew, in any shape, or None.
    """
    num_columns = len(prior) + 2  # with the empty atom and the response
    sources = [(_PRIOR_SHARE, prior), (_UNIFORM_SHARE, prior > _NEGLIGIBLE_PROBABILITY)]
    if pilot_atoms is not None:
        pilot_counts = np.bincount(pilot_atoms.ravel(), minlength=num_columns)[:EMPTY]
        sources.append((_PILOT_SHARE, pilot_counts**0.5))
    mixture = sum(share * weights / max(weights.sum(), 1e-300) for share, weights in sources)
    # Every possible atom gets one entry, and the mixture shares out those that remain.
    num_shared = (1 - _EMPTY_SHARE) * _PROPOSAL_SIZE - num_columns
    shared_counts = np.floor(num_shared * mixture / max(np.sum(mixture), 1e-300) + _ROUNDING_ALLOWANCE).astype(int)
    counts = shared_counts + np.where(prior > 0, 1, 0)
    return np.append(counts, _PROPOSAL_SIZE - counts.sum())


def _with_proposal(design: Design, pilot_atoms: np.ndarray | None = None) -> Design:
    """Return the design with a table of proposals for each equation. Any proposal gives the same posterior.

    `pilot_atoms`, (..., equations, slots), are the atoms that a pilot drew, which are then proposed more often.
    """
    num_equations, num_columns = design.gram.shape[:2]
    tables = np.zeros((num_equations, _PROPOSAL_SIZE), np.int32)
    all_counts = np.ones((num_equations, num_columns))
    for equation, prior in enumerate(np.exp(design.log_atom[:, :EMPTY])):
        drawn_atoms = None if pilot_atoms is None else pilot_atoms[..., equation, 1:]  # slot 0 holds the constant
        counts = _proposal_counts(prior, drawn_atoms)
        tables[equation] = np.repeat(np.arange(len(counts)), counts)
        all_counts[equation, :RESPONSE] = np.maximum(counts, 1)
    return design._replace(proposal=tables, log_proposal=np.log(all_counts))


def _state_dictionary(dictionary: Dictionary | Products) -> Dictionary:
    """Return the dictionary's functions of the state alone, without the time or the inputs."""
    return dictionary.state if isinstance(dictionary, Products) else dictionary


def _coefficient_scales(catalogue: Catalogue, prior: AdaptivePrior) -> np.ndarray:
    """Return the scale of the Cauchy prior of each atom's coefficient."""
    is_monomial = np.isin(catalogue.family, (MONOMIAL, PLAIN))  # whose `width` is its degree
    # A monomial is scaled to its root mean square, which for a power of 3 is nearly all in the tails.
    monomial_factors = np.maximum(prior.monomial_scale_factor * catalogue.width, 1)
    return prior.coefficient_scale * np.where(is_monomial, monomial_factors, 1)


def _values_at_origin(dictionary: Dictionary | Products, resting_drivers: np.ndarray | None) -> np.ndarray:
    """Return each column of the dictionary at the state's origin, on average over `resting_drivers`."""
    state_dictionary = _state_dictionary(dictionary)
    values = np.zeros(dictionary.size)
    if state_dictionary.plain is not None:
        origin = state_dictionary.plain.frame.center
        values = state_dictionary(origin[None])[0]
    if isinstance(dictionary, Products) and resting_drivers is not None:
        state_columns, driver_columns = dictionary.pairs
        values = values[state_columns] * mean_columns(dictionary.driver, resting_drivers)[driver_columns]
    return values


class AdaptiveJobBuilder:
    """This builds the adaptive sampler's jobs for one kind of equation, from sums over the data.

    Attributes:
        dictionary: The functions from which an equation is built.
        catalogue: The atoms and the kernels among the dictionary's columns.
        offer: Those of them that the sampler is given to choose from, and so whose sums are needed.
    """

    def __init__(
        self,
        dictionary: Dictionary | Products,
        catalogue: Catalogue,
        prior: AdaptivePrior,
        resting_drivers: np.ndarray | None = None,
    ) -> None:
        """Apply the prior to the catalogue.

        Args:
            dictionary: The functions from which an equation is built.
            catalogue: The atoms and the kernels among the dictionary's columns.
            prior: The hyperparameters of this kind of equation.
            resting_drivers: (k, p), values of the drift's arguments other than the state, such as the time, with any
                measured inputs held as near 0 as their range allows. The zero at the origin holds on average over them.
        """
        self.dictionary = dictionary
        self.catalogue = catalogue
        self._prior = prior
        self._compilation: Future[Any] | None = None

        state_dictionary = _state_dictionary(dictionary)
        has_one_argument = len(state_dictionary.frame.center) == 1 and dictionary.size == state_dictionary.size
        if has_one_argument:
            self._num_slots = _SLOTS_IN_ONE_DIMENSION
        else:
            self._num_slots = _SPARE_SLOTS + int(np.ceil(_SLOTS_PER_EXPECTED_ATOM * prior.expected_atoms))

        # Some choices stay even at probability 0, so that sizes match and compiled code is shared.
        all_atoms = atom_probabilities(catalogue, prior, self._num_slots)
        all_kernels = kernel_probabilities(catalogue, prior)
        is_constant = catalogue.atoms == 0
        is_about_origin = catalogue.family == PLAIN
        keeps_monomials_about_origin = PLAIN in prior.family_probabilities
        atom_stays = (all_atoms > 0) | is_constant | has_one_argument | (is_about_origin & keeps_monomials_about_origin)
        kernel_stays = (all_kernels > 0) | has_one_argument
        self._atom_probabilities = all_atoms[atom_stays]
        self._kernel_probabilities = all_kernels[kernel_stays]
        self._lengthscales = catalogue.lengthscale[kernel_stays]
        self.offer = CandidateColumns(
            catalogue.atoms[atom_stays],
            _coefficient_scales(catalogue, prior)[atom_stays],
            catalogue.columns[kernel_stays],
            catalogue.whitening[kernel_stays],
        )

        origin_is_special = all_atoms[is_about_origin].any()
        self._anchor_weight = prior.anchor_weight if origin_is_special else 0.0
        if self._anchor_weight:
            self._at_origin = _values_at_origin(dictionary, resting_drivers)
        else:
            self._at_origin = np.zeros(dictionary.size)

    def _are_constant(self, equations: Iterable[Equation], negligible_gain: float) -> np.ndarray:
        """Return whether each equation is plainly constant, once `negligible_gain` a row is taken off its log odds."""
        empty_probability = 1 - self._atom_probabilities.sum()
        atom_odds = self._atom_probabilities * (self._num_slots - 1) / empty_probability
        amplitudes = amplitude_probabilities(self._prior)
        amplitude_odds = amplitudes[1:] / amplitudes[0]
        log_odds = [
            dependence_log_odds(equation, atom_odds, self._kernel_probabilities, amplitude_odds)
            - negligible_gain * equation.rows
            for equation in equations
        ]
        return are_constant(np.array(log_odds))

    def _job(
        self, gram: Array, cross: Array, power: Array, rows: Array, to_columns: Array, constants: Array = None
    ) -> Job:
        """Return the job for stacked fields of `Equation`, and for `constants` as `Design` has them."""

        def for_each_equation(value: Any) -> np.ndarray:
            """Repeat a value along a new first axis."""
            return np.repeat(np.array([value]), len(gram), axis=0)

        # The columns end with the empty atom and the response.
        column_probabilities = np.append(self._atom_probabilities, [1 - self._atom_probabilities.sum(), 0])
        columns_at_origin = np.append(self._at_origin[self.offer.atoms] * self.offer.slab, [0, 0])
        with np.errstate(divide="ignore"):  # a probability of 0 has the logarithm -inf
            anchor = Anchor(
                atoms=for_each_equation(columns_at_origin),
                features=np.einsum("cj,ecji->eci", self._at_origin[self.offer.columns], to_columns),
                variance=_ANCHOR_VARIANCE / np.maximum(gram[:, 0, 0], 1),
                log_weight=for_each_equation(np.log(self._anchor_weight)),
            )
            design = Design(
                gram=gram,
                cross=cross,
                power=power,
                log_atom=for_each_equation(np.log(column_probabilities)),
                log_kernel=for_each_equation(np.log(self._kernel_probabilities)),
                log_amplitude=for_each_equation(np.log(amplitude_probabilities(self._prior))),
                amplitudes=for_each_equation(AMPLITUDES),
                rows=rows,
                dispersion_shape=for_each_equation(DISPERSION_SHAPE),
                dispersion_scale=for_each_equation(DISPERSION_SCALE),
                anchor=anchor,
                constants=constants,
            )
        return Job(Regressions(), _with_proposal(design), _start_state(design, self._num_slots))

    def compile_meanwhile(self, num_equations: int) -> None:
        """Begin to compile the sampler of so many equations on another thread, while their sums are collected."""
        num_columns = len(self._atom_probabilities) + 2  # with the empty atom and the response
        num_kernels, rank = self.offer.columns.shape
        shapes: dict[str, tuple[int, ...]] = {
            "gram": (num_equations, num_columns, num_columns),
            "cross": (num_equations, num_kernels, num_columns, rank),
            "power": (num_equations, num_kernels, rank),
            "rows": (num_equations,),
            "to_columns": (num_equations, num_kernels, rank, rank),
        }
        signature = tuple(shapes.values())
        if cores() > 1 and signature not in _COMPILED_SHAPES and math.prod(shapes["cross"]) < _MAX_PLACEHOLDER_SIZE:
            _COMPILED_SHAPES.add(signature)
            placeholder = self._job(**{name: np.zeros(shape) for name, shape in shapes.items()})
            no_sweeps = np.zeros(1, int)
            self._compilation = meanwhile(_short_run, placeholder, no_sweeps)

    def build(
        self,
        sums: Sums,
        unit: np.ndarray,
        offset: np.ndarray,
        nuisance_precision: np.ndarray | None = None,
        weight_factors: np.ndarray | None = None,
        negligible_gain: float = 0.0,
    ) -> FunctionJob:
        """Return the job that samples the equations, with its decoder.

        Args:
            sums: The weighted inner products over the data: a set for each equation, or one set that all share.
            unit: (equations,), the unit in which each equation has its prior.
            offset: (equations,), the value from which each response was counted in the sums.
            nuisance_precision: The precision of any nuisance parameters in the sums, which are integrated out.
            weight_factors: (equations,), each equation's factor on the regression weights that they share.
            negligible_gain: A noise counts as constant if its dependence on the state gains less log-likelihood than
                this for each row.
        """
        if self._compilation is not None:
            self._compilation.result()
        groups = orthogonalise(sums, self.offer, nuisance_precision)
        num_equations = len(unit)

        def equation(index: int) -> Equation:
            """Return one equation's regression. Each is made when it is needed, since they are large."""
            factor = 1.0 if weight_factors is None else weight_factors[index]
            if len(groups) == num_equations:
                return groups[index].equation(0, unit[index], factor)
            return groups[0].equation(index, unit[index], factor)

        is_constant = np.zeros(num_equations, bool)
        if self._prior.may_be_constant:
            is_constant = self._are_constant(map(equation, range(num_equations)), negligible_gain)

        # The first equation gives the shapes, even if it is constant.
        varying = np.flatnonzero(~is_constant).tolist()
        first_equation = equation(0)
        gram, cross, power, to_columns, rows = (np.empty((len(varying), *np.shape(array))) for array in first_equation)
        for k, index in enumerate(varying):
            gram[k], cross[k], power[k], to_columns[k], rows[k] = first_equation if index == 0 else equation(index)

        constants = None
        order = None
        if is_constant.any():
            means_and_sds = [constant_posterior(equation(index)) for index in np.flatnonzero(is_constant).tolist()]
            constants = np.transpose(means_and_sds)
            constants_last = np.argsort(is_constant, kind="stable")
            order = np.argsort(constants_last)

        decoder = AdaptiveDecoder(
            basis=self.dictionary,
            atoms=np.append(self.offer.atoms, [0, 0]).astype(np.int32),
            slab=np.append(self.offer.slab, [0, 0]),
            columns=self.offer.columns.astype(np.int32),
            to_columns=to_columns,
            lengthscale=self._lengthscales,
            unit=unit,
            offset=offset,
            order=order,
        )
        return FunctionJob(self._job(gram, cross, power, rows, to_columns, constants), decoder)


def is_constant_function(function_job: FunctionJob) -> bool:
    """Return whether every equation of an adaptive job was found to be a constant alone."""
    return len(function_job.job.design.gram) == 0


def _short_run(job: Job, sweeps_per_draw: np.ndarray) -> Any:
    """Run two chains from a fixed seed, and return a draw after each of these numbers of sweeps."""
    chains = Chains([job], chains=2, seed=0, devices=jax.local_devices()[:1])
    return chains.advance(chains.initial(), 0, sweeps_per_draw)[0].draws


def _without_negligible_kernels(design: Design, draws: Draw) -> Draw:
    """Return the draws without the processes of kernels that add next to nothing, so that those are not evaluated."""
    process = draws.process.copy()
    for equation, kernel in np.ndindex(*design.power.shape[:2]):
        uses_kernel = draws.kernel[..., equation] == kernel
        mean_coefficients = process[uses_kernel, equation].sum(axis=0) / uses_kernel.size
        if design.power[equation, kernel] @ mean_coefficients**2 < _MIN_KERNEL_CONTRIBUTION:
            process[uses_kernel, equation] = 0
    return draws._replace(process=process)


def rough_draws(function_job: FunctionJob) -> Field:
    """Return the draws of a short run of any sampler, from a fixed seed, as functions."""
    draws = _short_run(function_job.job, _PILOT_SWEEPS)
    return function_job.field(jax.tree.map(lambda array: array[:, 1:], draws))


def pilot_run(function_job: FunctionJob, known_drift: Callable[..., Any] | None = None) -> tuple[Field, FunctionJob]:
    """Make a short run, and return its draws as functions, and the job with a proposal that has learned from them.

    The run has a fixed seed, so that the posterior that is sampled in the end depends on the data alone.

    Raises:
        NumericalError: If a draw is not finite.
    """
    job = function_job.job
    draws = jax.tree.map(lambda array: array[:, 1:], _short_run(job, _PILOT_SWEEPS))  # without that of the warm-up
    field = function_job.field(_without_negligible_kernels(job.design, draws), known_drift)
    if not (np.isfinite(field.coefficients).all() and np.isfinite(draws.process).all()):
        raise NumericalError(
            "The pilot fit failed: the series has too little noise for float64 to resolve, or extreme outliers. "
            "Mark outliers as NaN, try a longer stride, or give an explicit model."
        )
    tuned_job = replace(job, design=_with_proposal(job.design, draws.atoms))
    return field, function_job._replace(job=tuned_job)
