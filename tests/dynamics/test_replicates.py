"""Replicates have the record's layout and its errors of reading, and no simulation runs away."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsde
from jaxsde._api.base_fit import BaseFit, estimate_of
from jaxsde._data.objects import as_series
from jaxsde._dynamics import replicates
from jaxsde._dynamics.confinement import Confinement, confined_drift, confinement_of, room_to_move
from jaxsde._dynamics.readings import as_recorded, exposure_means, reading_errors
from jaxsde._model.effects.composition import form_of
from jaxsde._model.effects.form import Form, OutlierLaw
from tests.fits import stored
from tests.support import linear_path

PATHS = 64  # as the checks have it, so that one program serves both


def with_series(name, values, **options):
    """A stored fit, as if it had been fitted to other readings."""
    return BaseFit(replace(estimate_of(stored(name)), series=as_series(values, **options)))


def step_variance(readings):
    return np.nanvar(np.diff(readings, axis=-2), axis=-2)


@pytest.mark.parametrize("name", ["plane", "noisy", "spring", "memory", "driven"])
def test_replicates_have_the_steps_and_the_spread_of_the_record(name):
    fit = stored(name)
    record, records = fit.series.values, fit.replicate(PATHS)
    assert records.shape == (PATHS, *record.shape) and (records[:, 0] == record[0]).all()
    np.testing.assert_allclose(np.median(step_variance(records), axis=0), step_variance(record), rtol=0.15)
    np.testing.assert_allclose(np.median(records.std(axis=1), axis=0), record.std(axis=0), rtol=0.15)


@pytest.mark.parametrize("name", ["driven", "forced"])
def test_replicates_follow_what_drove_the_record(name):
    fit = stored(name)
    assert np.corrcoef(fit.replicate(PATHS).mean(axis=0)[:, 0], fit.series.values[:, 0])[0, 1] > 0.5


def test_the_seed_decides_and_the_arguments_are_checked(default_fit):
    first, again, other = (default_fit.replicate(PATHS, seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first[:, 1:] != other[:, 1:]).all()
    for arguments, message in [((0,), "paths must"), ((2, -1), "seed must"), ((10**12,), "fewer paths")]:
        with pytest.raises(jaxsde.InputError, match=message):
            default_fit.replicate(*arguments)


def test_gaps_uneven_times_and_every_start_are_kept(plane):
    values = plane[:900].copy()
    values[[0, 10, 11]] = np.nan
    values[20, 1] = np.nan
    steps = np.tile([0.01, 0.04], 450)
    steps[600] = 1e6
    records = with_series("plane", values, times=np.cumsum(steps)).replicate(PATHS)
    assert (np.isnan(records) == np.isnan(values)).all()
    assert list(np.flatnonzero((records == values).all(axis=(0, 2)))) == [1, 600]
    squares = np.diff(records[:, 30:599, 0]) ** 2
    assert [squares[:, 0::2].mean(), squares[:, 1::2].mean()] == pytest.approx([0.04, 0.01], rel=0.12)


def test_many_short_tracks_each_go_on_from_their_own_start(plane):
    tracks = np.split(plane, np.cumsum(np.tile([2, 3, 9, 6], 100)))
    fit = with_series("plane", tracks, dt=0.05)
    starts, records = fit.series.path_starts, fit.replicate(PATHS)
    assert (records[:, starts] == fit.series.values[starts]).all()
    is_step = np.isfinite(fit.series.steps[:-1])
    assert np.mean(np.diff(records[..., 0])[:, is_step] ** 2) == pytest.approx(0.05, rel=0.12)


def test_a_point_estimate_has_replicates_too(well):
    records = jaxsde.fit_map(well, 0.05, effects=[]).replicate(PATHS)
    assert np.median(step_variance(records)) == pytest.approx(step_variance(well[:, None]).item(), rel=0.1)


def test_replicates_are_rounded_and_wrapped_as_the_record_is():
    records = stored("rounded").replicate(PATHS)
    np.testing.assert_allclose(records, records.round(1), atol=1e-9)

    random = np.random.default_rng(0)
    angles = random.normal(size=(500, 1)).cumsum(axis=0)
    for record, expected in [(angles % 6, (angles + 50) % 6), (angles, angles + 50)]:
        recorded = as_recorded(as_series(record, 1.0, periods=6), Form.plain(1), angles + 50, random)
        assert np.mean(np.isclose(recorded, expected)) > 0.99


@pytest.mark.parametrize("exposure", [0.0, 0.1, 0.6, 1.0])
def test_the_mean_over_an_exposure_has_the_law_of_brownian_motions(exposure):
    path = np.pad(0.5 * np.random.default_rng(0).normal(size=(40_000, 4, 1)).cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    ones = np.ones(len(path))
    means, variances = exposure_means(path[:, :-1], path[:, 1:], np.ones((1, 4, 1)), ones / 4, exposure * ones)
    assert np.mean(means**2 + variances) == pytest.approx(1 - 2 * exposure / 3, rel=0.02)
    assert np.mean((path[:, -1] - means) ** 2 + variances) == pytest.approx(exposure / 3, rel=0.02, abs=1e-6)


def test_blur_and_error_bars_reach_the_replicates():
    estimate = estimate_of(stored("noisy"))
    parameters = estimate.effect_parameters["measurement_noise"]
    without_noise = {"measurement_noise": parameters | {"sd": 0 * parameters["sd"]}}
    sharp = replace(estimate, effect_parameters=without_noise)
    blurred = replace(
        estimate,
        filter_setup=replace(estimate.filter_setup, effects=(*estimate.effects, jaxsde.effects.Blur())),
        effect_parameters=without_noise | {"blur": {"exposure": np.ones(parameters["sd"].shape[:2])}},
    )
    with_bars = replace(sharp, series=replace(sharp.series, errors=np.full(sharp.series.values.shape, 0.3)))
    of_sharp, of_blurred, with_errors = (
        step_variance(BaseFit(variant).replicate(PATHS)).mean() for variant in (sharp, blurred, with_bars)
    )
    assert of_blurred / of_sharp == pytest.approx(2 / 3, abs=0.05)
    assert with_errors - of_sharp == pytest.approx(2 * 0.3**2, rel=0.03)


def test_the_errors_of_readings_have_the_laws_of_the_form():
    ones = np.ones((20_000, 1))

    def distance(form, law, noise_ratio=1.0, bar_variance=0.0):
        errors = reading_errors(form, noise_ratio * ones, bar_variance * ones, np.random.default_rng(0))
        return stats.kstest(errors[:, 0], law.cdf).statistic

    noisy = Form(error_variance=np.array([5.0]), error_floor=np.array([1.0]))
    assert distance(noisy, stats.norm(scale=5), noise_ratio=4.0, bar_variance=9.0) < 0.012
    mixture = form_of([jaxsde.effects.HeavyErrors()], {"heavy_errors": {"df": np.array(3.0)}}, 1).error_mixture
    assert distance(replace(noisy, error_mixture=mixture), stats.t(3, scale=2)) < 0.012
    outliers = OutlierLaw(share=np.array(1.0), scale=np.array([3.0]))
    assert distance(replace(Form.plain(1), outliers=outliers), stats.t(4, scale=3)) < 0.012


def test_the_checks_replicate_a_bounded_part_of_a_long_record():
    estimate = estimate_of(with_series("rounded", linear_path(300_000, 0, dt=0.001), dt=0.001))
    finely_sampled = replicates._affordable_excerpt(estimate, fastest_rate=2.0)
    assert len(finely_sampled.rows) < 20_000 and np.ptp(finely_sampled.times) > 299
    coarsely_sampled = replicates._affordable_excerpt(estimate, fastest_rate=500.0)
    assert len(coarsely_sampled.rows) < 20_000 and len(coarsely_sampled.path_starts) == 2


def outward_beyond_the_data(x):
    return 1e3 * jnp.sign(x) * jnp.maximum(jnp.abs(x) - 1.4, 0)


@pytest.mark.filterwarnings("ignore::jaxsde.DataWarning")
def test_no_draw_runs_away_from_a_record_that_keeps_coming_back(default_fit, well):
    estimate = estimate_of(default_fit)
    fit = BaseFit(replace(estimate, drift=replace(estimate.drift, known=outward_beyond_the_data)))
    for paths in (fit.replicate(PATHS), fit.simulate(300, x0=2.5, paths=20)[:, 50:]):
        assert np.abs(well).max() < np.abs(paths).max() < 3 * np.abs(well).max()


def test_a_free_or_trending_record_is_not_pulled_back():
    estimate = estimate_of(stored("rounded"))  # whose σ is about 1

    def confinement(values, drift=0.0):
        field = replace(estimate.drift, coefficients=0 * estimate.drift.coefficients, known=lambda x: 0 * x + drift)
        return confinement_of(replace(estimate, series=as_series(values, 0.05), drift=field))

    walks = np.sqrt(0.05) * np.random.default_rng(0).normal(size=(5, 1600)).cumsum(axis=1)
    for free in (*walks, list(walks), np.split(walks[0], 100)):
        edges, tail_sd, _ = confinement(free)
        assert np.isfinite(edges).all() and np.isinf(tail_sd)
    edges, tail_sd, _ = confinement(walks[0] + 0.05 * np.arange(1600), drift=1.0)
    assert np.isfinite(edges[0]) and np.isinf(edges[1]) and np.isinf(tail_sd)
    for returning in (linear_path(1600, 0), np.split(linear_path(3999, 0), 40)):
        assert np.isfinite(confinement(returning).tail_sd)


def test_the_drift_and_the_jumps_change_only_beyond_the_data(x64):
    confinement = Confinement(edges=np.array([[-1.0], [1.0]]), tail_sd=np.array([0.25]), top_speed=np.zeros(1))
    states, drift = np.array([[0.9], [2.0], [2.0], [-2.0]]), np.array([[5.0], [5.0], [-50.0], [-5.0]])
    confined = confined_drift(confinement, Form.plain(1), states, drift, np.ones((4, 1)), 0.01)
    np.testing.assert_allclose(confined[:, 0], [5, -8, -50, 8])
    too_steep = confined_drift(confinement, Form.plain(1), states, -1e9 * states, np.ones((4, 1)), 0.01)
    np.testing.assert_allclose(np.abs(states + 0.01 * too_steep), 2.5)
    jumps = np.clip(np.array([[1.0], [1.0], [-9.0], [-9.0]]), *room_to_move(confinement, Form.plain(1), states))
    np.testing.assert_allclose((states + jumps)[:, 0], [1.9, 2.5, -2.5, -2.5])
