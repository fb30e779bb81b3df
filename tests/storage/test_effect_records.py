"""The storage takes every effect from the registry, and checks its parameters by what the effect declares."""

import ast
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from jaxsde._inference.joint import JointPosterior
from jaxsde._model.effects.choice import EFFECT_KINDS
from jaxsde._model.effects.composition import declared_parameters
from jaxsde._model.effects.parameter import RecordScales
from jaxsde._model.effects.vector import EffectParameters
from jaxsde._planning.statespace.setup import Selection
from jaxsde._storage import checkpoint_schema, fit_file, schema
from jaxsde._storage.effect_rules import check_effect_draws
from jaxsde._storage.kinds import DamagedFile
from jaxsde._storage.migrations import format_version
from jaxsde._storage.trees import DAMAGED_FILE_ERRORS, decode, encode
from tests.storage.test_altered_files import STORED, alter

DIM = 2
ALL_EFFECTS = tuple(kind() for kind in EFFECT_KINDS.values())


def read_back(kind, value):
    text, arrays = encode(kind, value)
    return decode(kind, text, format_version(), arrays, {})


def halves(leading_shape):
    """Give every parameter of every effect the value 0.5, which all of them allow."""
    return {
        effect.name: {
            name: np.full(leading_shape + parameter.shape, 0.5)
            for name, parameter in declared_parameters(effect, DIM).items()
        }
        for effect in ALL_EFFECTS
    }


def test_only_the_legacy_module_names_an_effect():
    names = {*EFFECT_KINDS, *(kind.__name__ for kind in EFFECT_KINDS.values())}
    names.remove("bounds")  # which is also what a series and a noise call their range
    for file in Path(schema.__file__).parent.glob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        words = {getattr(node, part, None) for node in nodes for part in ("id", "attr", "name", "value")}
        assert file.name == "legacy.py" or not names & words, file


@pytest.mark.parametrize("kind", EFFECT_KINDS.values())
def test_every_effect_comes_back_with_what_was_fixed(kind):
    of_regimes = {"rates": [[0, 1], [2, 0]], "drift": [[1, 2], [3, 4]], "offset": [0, 2], "noise": [1, 2]}
    fixed = of_regimes if kind.name == "regimes" else {field.name: 0.5 for field in fields(kind)}
    for effect in (kind(), kind(**fixed)):
        assert read_back(schema.EFFECT, effect) == effect


def test_the_effects_that_failed_come_back():
    selection = Selection({"blur": 4.0}, (), 0.0, failed=("memory",))
    assert read_back(schema.SELECTION, selection) == selection


def test_a_filter_without_effects_comes_back_with_no_parameters():
    assert read_back(schema.FIT, fit_file.load(STORED / "fits" / "tilted.nc", {})).effect_parameters == {}


@pytest.mark.parametrize(
    ("effect", "parameter", "value"),
    [
        ("measurement_noise", "sd", -0.1),
        ("measurement_noise", "rounding_variance", np.inf),
        ("heavy_errors", "df", -3.0),
        ("heavy_errors", "df", 0.0),
        ("blur", "exposure", 1.1),
        ("blur", "exposure", -0.1),
        ("memory", "time", 0.0),
        ("memory", "sd", 1e200),
        ("jumps", "mean", np.nan),
        ("outliers", "share", 1.5),
        ("changing_noise", "center", 1e3),
        ("forcing", "period", -1.0),
    ],
)
def test_one_draw_out_of_range_is_refused(effect, parameter, value):
    draws = halves((2, 5))
    check_effect_draws(ALL_EFFECTS, draws, DIM, (2, 5))
    draws[effect][parameter][1, 3] = value
    with pytest.raises(DamagedFile):
        check_effect_draws(ALL_EFFECTS, draws, DIM, (2, 5))


def test_a_value_that_a_user_may_fix_need_not_be_in_the_range_of_its_prior():
    draws = halves((2, 5))
    draws["heavy_errors"]["df"][:] = 200.0
    draws["changing_noise"]["redraw_rate"][:] = 0.0
    check_effect_draws(ALL_EFFECTS, draws, DIM, (2, 5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda draws: draws.pop("jumps"), "not those of the effects"),
        (lambda draws: draws["jumps"].pop("sd"), "lacks a parameter"),
        (lambda draws: draws["jumps"].update(size=draws["jumps"]["sd"]), "one too many"),
        (lambda draws: draws["jumps"].update(sd=draws["jumps"]["rate"]), "sd of jumps has the wrong shape"),
        (lambda draws: draws["jumps"].update(sd=-draws["jumps"]["sd"]), "sd of jumps is out of range"),
    ],
)
def test_a_fit_with_other_parameters_than_its_effects_declare_is_refused(change, message):
    estimate = fit_file.load(STORED / "format4" / "events.nc", {})
    change(estimate.effect_parameters)
    text, arrays = encode(schema.FIT, estimate)
    with pytest.raises(DamagedFile, match=message):
        decode(schema.FIT, text, format_version(), arrays, {})


def joint_posterior(learned):
    parameters = EffectParameters(ALL_EFFECTS, DIM, halves(()), learned)
    size, num_points, num_noise = len(parameters.vector), 4, 3
    normal = np.random.default_rng(0).normal
    return JointPosterior(
        parameters=parameters,
        points=normal(size=(num_points, DIM)),
        noise_mean=normal(size=num_noise),
        noise_on_drift=normal(size=(num_noise, num_points, DIM)) / 10,
        noise_root=np.eye(num_noise) / 10,
        mean=parameters.vector,
        on_drift=normal(size=(size, num_points, DIM)) / 10,
        on_noise=normal(size=(size, num_points, num_noise)) / 10,
        root=np.eye(size) / 10,
        box=parameters.box(RecordScales.nominal(DIM), limits={}),
        volatility=1.2,
        reference_variance=np.ones(DIM),
    )


LEARNED = {"measurement_noise": ("sd",), "heavy_errors": ("df",), "blur": ("exposure",), "jumps": ("rate", "sd")}
DRIFT = np.random.default_rng(1).normal(size=(2, 3, 4, DIM))


@pytest.mark.parametrize("learned", [LEARNED, {}])
def test_a_joint_posterior_comes_back_with_the_same_draws(learned):
    posterior = joint_posterior(learned)
    again = read_back(checkpoint_schema.JOINT_POSTERIOR, posterior)
    np.testing.assert_equal(again.draws(0, DRIFT, None), posterior.draws(0, DRIFT, None))


def test_a_parameter_may_lack_bounds_only_if_its_draws_stay_valid():
    no_bounds = np.array([[-np.inf], [np.inf]])
    on_a_log_scale = replace(joint_posterior({"changing_noise": ("spread",)}), box=no_bounds)
    np.testing.assert_array_equal(read_back(checkpoint_schema.JOINT_POSTERIOR, on_a_log_scale).box, no_bounds)
    with pytest.raises(DamagedFile, match="exposure is out of range"):
        read_back(checkpoint_schema.JOINT_POSTERIOR, replace(joint_posterior({"blur": ("exposure",)}), box=no_bounds))


def test_an_altered_joint_posterior_is_refused_or_gives_finite_draws():
    text, original_arrays = encode(checkpoint_schema.JOINT_POSTERIOR, joint_posterior(LEARNED))
    num_trials, refused = 300, 0
    for seed in range(num_trials):
        tree, arrays = json.loads(text), {name: array.copy() for name, array in original_arrays.items()}
        alter(tree, arrays, np.random.default_rng(seed))
        try:
            posterior = decode(checkpoint_schema.JOINT_POSTERIOR, json.dumps(tree), format_version(), arrays, {})
        except DAMAGED_FILE_ERRORS:
            refused += 1
            continue
        parameters, noise = posterior.draws(0, DRIFT, None)
        draws = [values for of_effect in parameters.values() for values in of_effect.values()]
        assert all(np.isfinite(values).all() for values in [noise, *draws]), seed
    assert num_trials / 2 < refused < num_trials


def test_the_plan_of_an_older_checkpoint_can_be_written_again():
    arrays = dict(np.load(STORED / "format4" / "events" / "plan.npz"))
    stored = decode(checkpoint_schema.PLAN_FILE, str(arrays["tree"]), 4, arrays, {})
    again = read_back(checkpoint_schema.PLAN_FILE, stored)
    before, after = stored.plan.effect_posterior, again.plan.effect_posterior
    np.testing.assert_equal(after.event_vector.draws(0, 2, 3), before.event_vector.draws(0, 2, 3))
    np.testing.assert_equal(after.event_estimate, before.event_estimate)
