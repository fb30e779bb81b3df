"""The notes that the summary takes from the effects' components, and from the choice among them."""

from dataclasses import replace

import numpy as np

from jaxsde._api.base_fit import estimate_of
from jaxsde._summaries.effects import effect_sentences
from jaxsde.effects import Blur
from tests.fits import stored


def test_a_caveat_of_two_effects_is_printed_once():
    estimate = estimate_of(stored("noisy"))
    exposure = np.full(estimate.drift.coefficients.shape[:2], 0.5)
    blurred = replace(
        estimate,
        filter_setup=replace(estimate.filter_setup, effects=(*estimate.effects, Blur())),
        effect_parameters=estimate.effect_parameters | {"blur": {"exposure": exposure}},
    )
    assert sum("offset each other" in line for line in effect_sentences(blurred, (), None)) == 1


def test_the_candidates_that_failed_are_named():
    estimate = estimate_of(stored("noisy"))
    assert not any("failed" in line for line in effect_sentences(estimate, (), None))
    estimate = replace(estimate, selection=estimate.selection._replace(failed=("memory", "jumps")))
    assert effect_sentences(estimate, (), None)[-1].endswith("the arithmetic failed: memory, jumps")
