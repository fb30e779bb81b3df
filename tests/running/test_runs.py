import os
import re
import shutil
import subprocess
import sys
import types

import jax
import numpy as np
import psutil
import pytest

import jaxsde
from jaxsde._running import chains, sampling
from jaxsde._running.programs import run_chunk
from jaxsde._storage import checkpoint
from jaxsde._support import progress_bars
from jaxsde._support.compiling import tuned_jit
from tests.support import QUICK, largest_z, paper_model

GRID = np.array([-1.0, 0.0, 0.9])
HORSESHOE = paper_model(jaxsde.priors.Horseshoe())
SHORT = QUICK | {"warmup": 20, "draws": 40}


def run(path, model=HORSESHOE, **options):
    return jaxsde.fit(path, 0.05, model=model, **SHORT | options)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_thinning_keeps_every_nth_sweep(well):
    every, third = run(well, thin=1, warmup=30, draws=90), run(well, thin=3, warmup=10, draws=30)
    np.testing.assert_array_equal(third._estimate.drift.coefficients, every._estimate.drift.coefficients[:, 2::3])


def test_a_chain_is_the_same_among_more_chains(well):
    np.testing.assert_array_equal(
        run(well, chains=5)._estimate.drift.coefficients[:2], run(well)._estimate.drift.coefficients
    )


def test_weights_are_kept_on_request_and_too_much_is_refused(well):
    assert "beta" not in run(well, keep_weights=False)._estimate.variables
    with pytest.raises(jaxsde.InputError, match="GiB.*thin.*keep_weights=False"):
        run(well, draws=10**8, keep_weights=True)


@pytest.mark.parametrize("model", [HORSESHOE, None], ids=["horseshoe", "default"])
def test_series_of_similar_length_share_their_compiled_sampler(well, model):
    run(well, model)
    compiled = tuned_jit(run_chunk, "cpu", model is None, 0)
    before = compiled._cache_size()
    run(well[:-13], model, draws=77, warmup=31, thin=2, chains=4)
    assert compiled._cache_size() == before > 0


@pytest.mark.parametrize("model", [HORSESHOE, None], ids=["horseshoe", "default"])
def test_ctrl_c_keeps_the_draws_and_the_run_resumes_and_extends(well, tmp_path, monkeypatch, model):
    unbroken, advance = run(well, model, draws=900).drift_draws(GRID), chains.Chains.advance

    def interrupt(self, states, first, counts):
        if first > 0 and list(tmp_path.glob("draws*")):
            raise KeyboardInterrupt
        return advance(self, states, first, counts)

    with monkeypatch.context() as patch, pytest.warns(jaxsde.ConvergenceWarning, match="Interrupted"):
        patch.setattr(chains.Chains, "advance", interrupt)
        partial = run(well, model, draws=600, checkpoint=tmp_path, checkpoint_seconds=0).drift_draws(GRID)
    assert 0 < partial.shape[1] < 600
    np.testing.assert_allclose(partial, unbroken[:, : partial.shape[1]], rtol=1e-9)
    run(well, model, draws=600, checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(
        run(well, model, draws=900, checkpoint=tmp_path, resume=True).drift_draws(GRID), unbroken
    )


def test_another_runs_checkpoint_is_refused_by_name(well, tmp_path):
    run(well, checkpoint=tmp_path)
    before = contents(tmp_path)
    changes = {
        "other data": {"path": well + 1e-9},
        "another model": {"model": paper_model()},
        "another seed": {"seed": 1},
        "resume=True": {"resume": False},
    }
    for message, change in changes.items():
        with pytest.raises(jaxsde.InputError, match=message):
            run(**{"path": well, "checkpoint": tmp_path, "resume": True} | change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["plan.npz", "state.npz", "draws-000000000000.npz"])
def test_a_damaged_checkpoint_is_named(well, tmp_path, name):
    run(well, checkpoint=tmp_path)
    data = bytearray((tmp_path / name).read_bytes())
    data[len(data) // 2] ^= 0xFF
    (tmp_path / name).write_bytes(data)
    with pytest.raises(jaxsde.InputError, match=f"damaged: {name}"):
        run(well, checkpoint=tmp_path, resume=True)


def test_a_file_of_too_few_draws_is_named(well, tmp_path):
    run(well, checkpoint=tmp_path / "short", draws=5)
    run(well, checkpoint=tmp_path / "long", checkpoint_seconds=1e3)
    shutil.copy(tmp_path / "short" / "draws-000000000000.npz", tmp_path / "long")
    with pytest.raises(jaxsde.InputError, match="damaged: draws-0+.npz holds fewer"):
        run(well, checkpoint=tmp_path / "long", resume=True)


def test_a_folder_in_use_is_refused(well, tmp_path, monkeypatch):
    save, refusals = checkpoint.Checkpoint.save, []

    def save_and_intrude(self, *arguments):
        save(self, *arguments)
        before = contents(tmp_path)
        with pytest.raises(jaxsde.InputError, match="Another run is using") as refusal:
            run(well, checkpoint=tmp_path, resume=True)
        assert contents(tmp_path) == before
        refusals.append(refusal)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_intrude)
    run(well, checkpoint=tmp_path)
    assert refusals


def test_a_full_disk_spoils_nothing(well, tmp_path, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    run(well, checkpoint=tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(checkpoint.np, "savez", full)
    with pytest.raises(jaxsde.InputError, match="No space left"):
        run(well, checkpoint=tmp_path, resume=True, draws=60)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["horseshoe_fit", "default_fit"])
@pytest.mark.study
def test_float32_agrees_with_float64(well, request, name):
    double = request.getfixturevalue(name)
    single = run(well, double.model, dtype="float32", warmup=100, draws=1000)
    assert single.drift(GRID).dtype == np.float64
    assert largest_z(single.drift_draws(GRID), double.drift_draws(GRID)) < 4
    np.testing.assert_allclose(single.diffusion(GRID), double.diffusion(GRID), rtol=0.01)


@pytest.mark.parametrize(
    "model", [paper_model(noise=jaxsde.noise.Parametric(scale=1e-14)), None], ids=["explicit", "default"]
)
@pytest.mark.study
def test_float32_refuses_what_it_cannot_resolve(model):
    starts = np.linspace(-1.5, 1.5, 40)[:, None]
    paths = list(jaxsde.simulate(jax.numpy.sin, 1e-5, starts, dt=0.05, steps=40, substeps=1))
    with pytest.raises(jaxsde.NumericalError, match="float64"):
        run(paths, model, dtype="float32")


def test_a_high_fixed_cost_does_not_shrink_the_chunks_to_single_sweeps():
    def settled(fixed, a_sweep):
        budget = 1
        for _ in range(10):
            budget = sampling._next_budget(budget, fixed + a_sweep * budget, fixed + a_sweep)
        return fixed + a_sweep * budget

    assert settled(0.001, 1e-4) == pytest.approx(1, abs=0.05)
    assert settled(1.2, 0.05) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("draws", [1000, 10])
def test_too_many_chains_are_refused_before_any_work_on_them(well, monkeypatch, draws):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=24 * 2**30))
    monkeypatch.setattr(chains, "chain_keys", lambda *arguments: pytest.fail("the chains were set up"))
    with pytest.raises(jaxsde.InputError, match="1,000,000 chains.*fewer chains"):
        run(well, chains=10**6, draws=draws)


def test_the_pilots_show_their_progress(well, capsys, monkeypatch):
    monkeypatch.setattr(progress_bars, "PATIENCE", 0.0)
    jaxsde.fit(well, 0.05, **QUICK)
    assert not capsys.readouterr().err
    jaxsde.fit(well, 0.05, **QUICK | {"progress": True})
    assert re.search("Last pilot.*left.*sweeps", capsys.readouterr().err, re.S)


@pytest.mark.study
def test_a_fit_in_a_new_process_keeps_its_compiled_code(tmp_path):
    program = "import jaxsde; jaxsde.fit([0, 1, 0.5, 0.2, 0.9, 0.3], 0.1, model=jaxsde.Model(), draws=20)"
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, capture_output=True)
    assert list(tmp_path.glob("jaxsde/*run_chunk*"))
