import re
import shutil
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from tests.stored import make
from tests.support import QUICK, as_study, linear_path, paper_model

GRID = np.linspace(-2, 2, 7)
STORED = Path(make.__file__).parent
WITH_FLAT_PARAMETERS = [
    "format2/effects",
    *(f"format{version}/{name}" for version in (3, 4) for name in ("effects", "changes", "shocks")),
    "format4/events",
]


@pytest.mark.parametrize("name", ["default_fit", "horseshoe_fit", "plane_fit"])
def test_a_fit_comes_back_whole(request, tmp_path, name):
    import xarray

    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    again, points = jaxsde.load(tmp_path / "fit.nc"), np.tile(GRID[:, None], len(fit.names))
    np.testing.assert_array_equal(again.drift_draws(points), fit.drift_draws(points))
    np.testing.assert_array_equal(again.diffusion(points), fit.diffusion(points))
    assert again.model == fit.model and str(again) == str(fit)
    assert again.to_arviz().posterior.equals(fit.to_arviz().posterior)
    with xarray.open_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf") as plain:
        assert plain["drift"].dims == ("chain", "draw", "point", "coordinate")


def test_a_users_function_is_passed_again_and_checked(well, tmp_path):
    def shape(x):
        return jnp.sqrt(1 + x**2)

    fit = jaxsde.fit(well, 0.05, model=paper_model(noise=jaxsde.noise.Parametric(shape=shape)), **QUICK)
    fit.save(tmp_path / "fit.nc")
    without = jaxsde.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(without.drift(GRID), fit.drift(GRID))
    with pytest.raises(jaxsde.InputError, match="shape=your_function"):
        without.diffusion(GRID)
    without.save(tmp_path / "copy.nc")
    np.testing.assert_array_equal(jaxsde.load(tmp_path / "copy.nc", shape=shape).diffusion(GRID), fit.diffusion(GRID))
    with pytest.raises(jaxsde.InputError, match="not the one"):
        jaxsde.load(tmp_path / "fit.nc", shape=jnp.cosh)


def test_damaged_and_newer_files_are_refused(default_fit, tmp_path):
    file = tmp_path / "fit.nc"
    default_fit.save(file)
    content = file.read_bytes()
    for broken in (
        content[: len(content) // 2],
        b"text",
        content.replace(default_fit.series.values[:4].tobytes(), bytes(32)),
    ):
        file.write_bytes(broken)
        with pytest.raises(jaxsde.InputError, match="damaged"):
            jaxsde.load(file)
    file.write_bytes(content)
    with h5py.File(file, "r+") as opened:
        opened.attrs["jaxsde_format_version"] = 99
    with pytest.raises(jaxsde.InputError, match="newer release"):
        jaxsde.load(file)


def test_a_failed_save_leaves_the_earlier_file(default_fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(jaxsde.InputError, match="No space"):
        default_fit.save(tmp_path / "fit.nc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def stored(pattern, quick):
    """The names of the samples that match `pattern`. Those that do not also match `quick` are left to the studies."""
    names = [f"{file.parent.name}/{file.stem}" for file in sorted(STORED.glob(pattern))]
    return [name if re.search(quick, name) else as_study(name) for name in names]


@pytest.mark.parametrize("name", stored("format*/*.nc", quick=""))
def test_fits_of_every_format_still_open(name):
    fit = jaxsde.load(STORED / f"{name}.nc")
    np.testing.assert_allclose(make.answers(fit), np.loadtxt(STORED / f"{name}.txt"), rtol=1e-7)


@pytest.mark.parametrize("name", stored("format*/*.nc", quick="default|horseshoe|map|moments|effects"))
def test_fits_of_every_format_still_have_a_summary(name):
    assert "Fixed points" in str(jaxsde.load(STORED / f"{name}.nc").summary())


@pytest.mark.parametrize("name", stored("format*/*/", quick="format1/(default|horseshoe)"))
def test_checkpoints_of_every_format_still_resume(name, tmp_path):
    shutil.copytree(STORED / name, tmp_path / name)
    before = jaxsde.load(STORED / f"{name}.nc")
    longer = jaxsde.fit(
        before.series, model=before.model, checkpoint=tmp_path / name, resume=True, **make.RUN | {"draws": 20}
    )
    np.testing.assert_allclose(longer.drift_draws(GRID)[:, :10], before.drift_draws(GRID), rtol=1e-7)


def effect_draws(fit):
    return {
        f"{effect}/{parameter}": draws
        for effect, parameters in fit.effects.items()
        for parameter, draws in parameters.items()
    }


def assert_released_draws(fit, name, num_draws):
    """Compare with the draws that the last release of format 4 gave. It extended each checkpoint to 20 draws."""
    with np.load(STORED / "effects-1cb9aa9.npz") as file:
        released = {key.removeprefix(f"{name}/"): file[key] for key in file if key.startswith(f"{name}/")}
    present = effect_draws(fit)
    assert released and present.keys() == released.keys()
    for key, draws in released.items():  # the tolerance allows for another machine's arithmetic
        np.testing.assert_allclose(present[key], draws[:, :num_draws], rtol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", WITH_FLAT_PARAMETERS)
def test_fits_with_flat_parameters_keep_their_draws_when_opened_and_saved_again(name, tmp_path):
    fit = jaxsde.load(STORED / f"{name}.nc")
    assert_released_draws(fit, name, num_draws=10)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_equal(effect_draws(jaxsde.load(tmp_path / "fit.nc")), effect_draws(fit))


@pytest.mark.parametrize(
    "name", [as_study("format2/effects"), as_study("format3/shocks"), as_study("format4/shocks"), "format4/events"]
)
def test_checkpoints_with_flat_parameters_extend_twice_with_the_released_draws(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    before = jaxsde.load(STORED / f"{name}.nc")
    for num_draws in (15, 20):
        run = make.RUN | {"draws": num_draws}
        longer = jaxsde.fit(before.series, model=before.model, checkpoint=folder, resume=True, **run)
        assert_released_draws(longer, name, num_draws)
    np.testing.assert_allclose(
        longer._estimate.noise.draws(GRID[:, None])[:, :10], before._estimate.noise.draws(GRID[:, None])
    )


def test_a_released_call_resumes_its_checkpoint_although_the_default_now_has_effects(tmp_path):
    shutil.copytree(STORED / "format1" / "default", tmp_path / "run")
    longer = jaxsde.fit(linear_path(60, 0), 0.05, checkpoint=tmp_path / "run", resume=True, **make.RUN | {"draws": 20})
    before = jaxsde.load(STORED / "format1" / "default.nc")
    np.testing.assert_allclose(longer.drift_draws(GRID)[:, :10], before.drift_draws(GRID), rtol=1e-7)
