"""What the summary and the verdict say where a formula holds little, and where there is a rival explanation."""

import json
import re
from dataclasses import replace

import pytest

import jaxsde
from jaxsde._api.base_fit import estimate_of
from jaxsde._cli.report_text import main_results, verdict
from jaxsde._cli.summary_json import summary_json
from jaxsde._summaries.rivals import rival_sentences
from tests.fits import stored


def estimate_with(*rivals):
    """The estimate of a double well under measurement noise, had the choice of effects left these rivals."""
    estimate = estimate_of(stored("noisy"))
    return replace(estimate, selection=estimate.selection._replace(rivals=rivals))


@pytest.fixture(scope="module")
def contested_fit():
    return jaxsde.Fit(estimate_with("regimes"))


def test_each_rival_is_a_sentence():
    of_effects, of_none, in_words = rival_sentences(estimate_with("blur + memory", "none", "one well that moves"))
    assert "a model with measurement_noise, from a model with blur and memory." in of_effects
    assert "from a plain diffusion." in of_none and in_words == "One well that moves."


def test_without_a_rival_nothing_is_said_of_one():
    fit = jaxsde.Fit(estimate_with())
    assert fit.summary().rivals == () and "rival" not in (str(fit) + verdict(fit).text).lower()
    assert "both wells exist with probability 1.00" in str(fit)


def test_beside_a_rival_no_probability_near_one_is_printed(contested_fit):
    summary = contested_fit.summary()
    text = str(summary)
    assert summary.rivals[0] in text and "conditional on the explanation kept" in text
    assert not re.search(r"(probability|drift is) (1\.00|0\.9[1-9])", text)
    assert summary.transitions[0].probability > 0.99  # the number itself can still be read
    assert main_results(contested_fit)[0].startswith("If no rival explanation holds")


def test_the_verdict_names_the_rival(contested_fit):
    rating, text = verdict(contested_fit)
    assert rating != "good" and "regimes" in text and "conditional on the explanation kept" in text
    assert json.loads(summary_json(contested_fit))["rivals"] == list(contested_fit.summary().rivals)


def test_a_formula_that_holds_little_gives_way_to_words():
    summary = stored("noisy").summary()
    (equation,) = summary.equations
    assert f"b[x] = {equation.formula}" in str(summary)
    text = str(replace(summary, equations=(replace(equation, kernel_share=0.8),)))
    assert equation.formula not in text and "b[x] has no simple formula" in text and "hold only 20%" in text
    assert all(f"{term.value:.3g}" in text for term in equation.terms)
