import contextlib
import io
import tracemalloc
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxsde
from jaxsde._checks import convergence
from jaxsde._summaries import notation
from jaxsde._support.arviz_import import import_arviz
from tests.fits import stored
from tests.inference.dense_twin import gaussian_blocks
from tests.support import QUICK, double_well, paper_model

az = import_arviz()


@pytest.mark.parametrize("prior", [jaxsde.priors.StudentT(), jaxsde.priors.Horseshoe()], ids=["t", "horseshoe"])
def test_four_chains_of_the_papers_models_mix(well, prior):
    data = jaxsde.fit(well, 0.05, model=paper_model(prior), progress=False).to_arviz()
    for name in {"drift", "noise_cov", "tau2"} & set(data.posterior.data_vars):
        assert az.rhat(data, var_names=[name])[name].max() <= 1.01
        assert az.ess(data, var_names=[name])[name].min() >= 400


def test_our_diagnostics_match_arviz(horseshoe_fit):
    chains = horseshoe_fit._estimate.variables["tau2"][1] * np.array([[1.0], [1.0], [1.0], [1.5]])
    assert convergence.r_hat(chains) == pytest.approx(float(az.rhat(chains)), abs=1e-6)
    chains = horseshoe_fit._estimate.variables["tau2"][1]
    assert convergence.bulk_ess(chains) == pytest.approx(float(az.ess(chains)), rel=0.05)


@pytest.mark.filterwarnings("ignore")
def test_arviz_works_on_it(plane_fit):
    import matplotlib.pyplot as plt

    data = plane_fit.to_arviz(np.eye(2), log_likelihood=True)
    assert type(data).__name__ == ("InferenceData" if az.__version__.startswith("0.") else "DataTree")
    assert data.posterior["drift"].dims == ("chain", "draw", "point", "coordinate")
    assert list(data.posterior["coordinate"].values) == ["u", "v"]
    assert data.observed_data["increment"].shape == (2000, 2) and "num_terms" in data.sample_stats
    assert len(az.summary(data, var_names=["drift", "noise_cov"])) == 8
    assert az.plot_trace(data, var_names=["noise_cov"]) is not None
    plt.close("all")
    loo = az.loo(data)
    assert 5 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 25


def test_the_pointwise_likelihood_and_the_weights_are_those_of_the_draw(well):
    fit = jaxsde.fit(well, 0.05, model=paper_model(), **QUICK)
    data = fit.to_arviz(log_likelihood=True)
    drift = gaussian_blocks(well[:-1, None], fit.centers) @ data.posterior["beta"].values[1, 7, :, 0]
    expected = norm.logpdf(np.diff(well), 0.05 * drift, np.sqrt(0.05 * data.posterior["noise_cov"].values[1, 7].item()))
    np.testing.assert_allclose(data.log_likelihood["increment"].values[1, 7], expected, atol=1e-6)
    assert data.sample_stats["total_log_likelihood"].values[1, 7] == pytest.approx(expected.sum())


@pytest.mark.study
def test_shrinkage_factors_match_the_dense_formula(well):
    model = paper_model(jaxsde.priors.Normal(2.0), noise=jaxsde.noise.Parametric(df=1e12, scale=0.8e12))
    factors = jaxsde.fit(well[:101], 0.05, model=model, **QUICK).shrinkage_factors()
    gram = gaussian_blocks(well[:100, None], well[:100, None])
    np.testing.assert_allclose(
        factors[:, 0], np.diag(np.linalg.inv(np.eye(100) + 0.05 / 0.8 * 2.0 * gram @ gram)), atol=1e-6
    )


def test_the_summary_of_the_double_well(default_fit):
    summary = default_fit.summary()
    plain = {term.label: term for term in summary.equations[0].about_zero}
    assert plain["x"].lower < 4 < plain["x"].upper and plain["x³"].lower < -4 < plain["x³"].upper
    assert summary.equations[0].kernel_share < 0.1
    assert [point.kind for point in summary.fixed_points] == ["stable", "unstable", "stable"]
    np.testing.assert_allclose([point.location[0] for point in summary.fixed_points], [-1, 0, 1], atol=0.2)
    assert summary.fixed_points[2].time == pytest.approx(1 / 8, rel=0.25)
    assert str(default_fit) == str(summary) and "constant" in str(summary)


def test_the_summary_of_a_spiral_uses_the_column_names(plane_fit):
    (point,) = plane_fit.summary().fixed_points
    assert point.kind == "stable spiral" and abs(point.eigenvalues[0].imag) == pytest.approx(1.5, abs=0.3)
    assert "b[u] =" in str(plane_fit) and "correlation of u and v: 0.5" in str(plane_fit)


def test_bad_points(plane_fit):
    for points, message in [(np.zeros((3, 3)), r"\(k, 2\)"), ([[np.nan, 0.0]], "NaN")]:
        with pytest.raises(jaxsde.InputError, match=message):
            plane_fit.drift(points)
    with pytest.raises(jaxsde.InputError, match="between 0 and 1"):
        plane_fit.drift_interval([[0.0, 0.0]], prob=90)


def test_summaries_of_a_long_run_do_not_tabulate_every_draw(horseshoe_fit):
    short = horseshoe_fit._estimate
    drift = replace(short.drift, coefficients=np.tile(short.drift.coefficients, (1, 51, 1, 1)))
    noise = replace(short.noise, noise_cov=np.tile(short.noise.noise_cov, (1, 51, 1, 1)))
    long, grid = jaxsde.Fit(replace(short, drift=drift, noise=noise)), np.linspace(-1, 1, 5)
    tracemalloc.start()
    try:
        density, summary = long.stationary_density(grid), long.summary()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * drift.coefficients.nbytes
    np.testing.assert_allclose(density, horseshoe_fit.stationary_density(grid), rtol=0.05)
    np.testing.assert_allclose(summary.noise[0].mean, horseshoe_fit.summary().noise[0].mean, rtol=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.study
def test_the_replicated_increments_are_like_the_data(default_fit, well):
    import matplotlib.pyplot as plt

    data = default_fit.to_arviz(posterior_predictive=True)
    replicates = data.posterior_predictive["increment"].values[:, :, :, 0]
    for start in np.argsort(well[:-1])[[20, 800, -20]]:
        exact = jaxsde.simulate(double_well, 1.0, well[start], dt=0.05, steps=1, paths=20_000)[:, 1] - well[start]
        assert replicates[..., start].mean() == pytest.approx(exact.mean(), abs=0.04)
        assert replicates[..., start].std() == pytest.approx(exact.std(), rel=0.08)
    plot = partial(az.plot_ppc, num_pp_samples=5) if az.__version__.startswith("0.") else az.plot_ppc_dist
    assert plot(data.isel(draw=slice(20))) is not None
    plt.close("all")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_in_a_narrow_code_page(encoding):
    fit = stored("rounded")
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as output:
        print(fit, fit.summary(), fit.series, fit.check(), fit.check()[0], fit.summary().noise[0], repr(fit))
    printed = output.buffer.getvalue().decode(encoding)
    assert "b[phi" in printed and ("sigma²" if encoding == "cp1252" else "sigma^2") in printed and "σ²" in str(fit)


def test_one_equation_is_printed_and_offered(default_fit):
    summary = default_fit.summary()
    (equation,) = summary.equations
    linear, cubic = (term.value for term in equation.terms if term.probability > 0.5)
    assert equation.formula == f"{linear:.3g} x - {-cubic:.3g} x³" and equation.probability > 0.5
    assert equation.latex == rf"{linear:.3g} \, x - {-cubic:.3g} \, x^{{3}}" and equation.latex in summary.latex
    assert jax.jit(jax.jacobian(summary.function))(np.array([0.5])).item() == pytest.approx(
        linear + 0.75 * cubic, rel=1e-5
    )


@pytest.mark.study
def test_a_drift_that_is_no_polynomial_is_not_called_one():
    x = jaxsde.simulate(lambda x: -2 * jax.numpy.tanh(4 * x), 1.0, 0.0, dt=0.02, steps=8000)
    (equation,) = jaxsde.fit(x, 0.02, progress=False).summary().equations
    assert equation.probability < 0.05 and "kernel part" in equation.formula


def test_notation():
    assert notation.format_location(1013.2512, 1013.2489, 1013.2534) == "1013.2512 [1013.2489, 1013.2534]"
    assert notation.format_location(-3e-5, -0.041, 0.052) == "0.000 [-0.041, 0.052]"
    assert notation.format_location(2.51e-8, 2.4e-8, 2.7e-8) == "2.51e-08 [2.4e-08, 2.7e-08]"
    assert [*map(notation.latex_symbol, ("x2", "phi'", r"a_$\b"))] == [
        "x_{2}",
        r"\dot{\phi}",
        r"\text{a\_\$\textbackslash{}b}",
    ]


def test_free_diffusion_has_no_equation_and_no_stable_state():
    paths = np.random.default_rng(0).normal(size=(80, 21)).cumsum(axis=1) + np.linspace(-50, 50, 80)[:, None]
    summary = jaxsde.fit(list(paths), 1.0, progress=False).summary()
    assert summary.equations[0].formula == "0" and "cannot tell this drift from 0" in str(summary)
    assert summary.function(np.ones(1)) == 0 and all(point.probability < 0.9 for point in summary.fixed_points)


def test_arviz_is_imported_although_another_process_took_its_scratch_file(monkeypatch):
    failures = [FileNotFoundError("daily_warning.tmp")]

    def import_module(name):
        if failures:
            raise failures.pop()
        return az

    monkeypatch.setattr("jaxsde._support.arviz_import.import_module", import_module)
    assert import_arviz() is az
    assert not failures
