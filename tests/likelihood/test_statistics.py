import tracemalloc

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from jaxsde._data.objects import as_series
from jaxsde._data.series import Increments, increments
from jaxsde._functions.frame import Frame
from jaxsde._functions.noise_field import covariance_parameters, covariance_root
from jaxsde._likelihood import finite_step, scoring
from jaxsde._likelihood.pooling import pooled
from jaxsde._planning.plan import make_plan
from tests.support import linear_path, paper_model

RANDOM = np.random.default_rng(0)


def test_memory_does_not_grow_with_length_times_rank():
    series = as_series(linear_path(600_000, 0), 0.05)
    increments(series)  # the series keeps them, whatever the model
    tracemalloc.start()
    rank = make_plan(series, paper_model()).drift.decoder.basis.rank
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 600_000 * rank * 8


def test_pooling_keeps_the_sums_that_the_likelihood_needs():
    times = RANDOM.uniform(0.03, 0.08, 50_001).cumsum()
    rows = increments(series := as_series(linear_path(50_000, 1), times=times))
    cells = pooled(series, Frame.of(rows.start, np.zeros(1)))

    def sums(rows):
        time, x, v = rows.dt * rows.count, rows.start[:, 0], rows.velocity[:, 0]
        return [
            rows.count.sum(),
            time @ x**2,
            time @ (v * np.sin(2 * x)),
            time @ v**2 + np.sum(rows.scatter if rows.scatter is not None else 0),
        ]

    assert len(cells.dt) < len(rows.dt) / 2
    np.testing.assert_allclose(sums(cells), sums(rows), rtol=1e-3)


def test_transport_is_nearly_exact_for_a_linear_flow():
    flow, noise, dt = np.array([[-2.0, 3.0], [-1.0, -0.5]]), np.array([[1.0, 0.3], [0.3, 0.5]]), 0.1
    start, step = RANDOM.normal(size=(5, 2)), expm(flow * dt)
    pilot = finite_step.Pilot(lambda x: x @ flow.T, lambda x: np.broadcast_to(noise, (len(x), 2, 2)))
    steps = finite_step.as_steps(Increments(start, (start @ step.T - start) / dt, np.full(5, dt), np.ones(5)), pilot)
    stationary = solve_continuous_lyapunov(flow, -noise)
    exact = stationary - step @ stationary @ step.T
    np.testing.assert_allclose(steps.average(pilot.drift), (start @ step.T - start) / dt, atol=0.03)
    np.testing.assert_allclose(
        steps.residual_transform[0] @ exact @ steps.residual_transform[0].T / dt, noise, atol=2e-3
    )


def test_scores_step_toward_the_true_covariance():
    parameters = np.array([0.3, -1.0, 2.0, 0.5, -0.4, 0.7])
    shift = 1e-4 * np.array([1.0, -2.0, 0.5, 3.0, -1.0, 2.0])
    pilot, truth = (root @ root.T for root in (covariance_root(p) for p in (parameters, parameters + shift)))
    np.testing.assert_allclose(covariance_parameters(pilot), parameters)
    np.testing.assert_allclose(scoring.scores(truth[None], pilot[None], np.ones(1))[0], shift, rtol=1e-2)
