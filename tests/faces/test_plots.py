import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsde
from jaxsde import plots


@pytest.mark.parametrize("name", [name for name in plots.__all__ if name not in ("potential", "forcing")])
def test_each_plot_draws_on_the_axes_given(plane_fit, name):
    ax = Figure().subplots()
    assert getattr(plots, name)(plane_fit, ax=ax) is ax
    assert ax.has_data()
    assert "u" in ax.get_xlabel() + ax.get_ylabel() or name in ("noise_level", "stability")  # of no one coordinate


def test_the_curves_are_the_fits(default_fit):
    x, drift = plots.drift(default_fit, ax=Figure().subplots()).lines[-1].get_data()
    np.testing.assert_allclose(drift, default_fit.drift(x)[:, 0])
    potential = plots.potential(default_fit, ax=Figure().subplots()).lines[-1].get_ydata()
    np.testing.assert_allclose(-np.gradient(potential, x)[1:-1], drift[1:-1], atol=0.05)


def test_a_plot_that_does_not_apply_names_the_one_that_does(default_fit, plane_fit):
    with pytest.raises(jaxsde.InputError, match="phase_portrait"):
        plots.potential(plane_fit)
    with pytest.raises(jaxsde.InputError, match="potential"):
        plots.phase_portrait(default_fit)


@pytest.mark.parametrize("prob", [-0.1, 90])
@pytest.mark.parametrize("name", ["drift", "diffusion", "potential", "stationary", "stability", "states", "forecast"])
def test_a_bands_probability_is_checked(default_fit, name, prob):
    with pytest.raises(jaxsde.InputError, match="prob must"):
        getattr(plots, name)(default_fit, prob=prob, ax=Figure().subplots())
