import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde
from experiments.speed.launches import flattened, unbounded_loops
from jaxsde._data.objects import as_series
from jaxsde._inference import moments, variates
from jaxsde._inference.descent import descend
from jaxsde._planning.map_plan import map_plan
from jaxsde._planning.plan import make_plan
from jaxsde._running import chains, programs
from jaxsde._running.sampling import Settings, sample
from jaxsde._support import platforms
from tests.running.worker import by_default, drawn
from tests.support import as_study


def workers(tmp_path, *argument_lists):
    files = [tmp_path / f"{k}.npy" for k in range(len(argument_lists))]
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    started = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.running.worker", file, *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=environment,
        )
        for file, arguments in zip(files, argument_lists, strict=True)
    ]
    try:
        assert [process.wait(240) for process in started] == [0] * len(started)
    finally:
        for process in started:
            process.kill()
    return [np.load(file) for file in files]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the workers run on the CPU")
@pytest.mark.study
def test_several_devices_and_two_processes_give_the_draws_of_one_device(tmp_path):
    on_one_device, default, (three,) = drawn(), by_default(), workers(tmp_path, [3])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for draws, shared in [three, *workers(tmp_path, [1, port, 0], [1, port, 1])]:
        np.testing.assert_array_equal(draws, on_one_device.ravel())
        np.testing.assert_allclose(shared, default.ravel(), atol=1e-4)


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search("callback|infeed|outfeed|lapack", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    return text


MODELS = {
    "t": jaxsde.Model(),
    "normal": jaxsde.Model(prior=jaxsde.priors.Normal()),
    "heavy horseshoe": jaxsde.Model(prior=jaxsde.priors.Horseshoe(local_tail=0.15)),
    "everything": jaxsde.Model(
        jaxsde.kernels.Gaussian("learn"),
        jaxsde.priors.Horseshoe(),
        jaxsde.noise.Parametric(shape=lambda x: 1 + x**2),
        jaxsde.trends.Polynomial(1),
    ),
    "moments": jaxsde.Model(prior=jaxsde.priors.Horseshoe()),
    "default": jaxsde.Model.default(),
}


def jobs_of(name, well, plane):
    return make_plan(as_series(well if name in ("default", "moments") else plane[:30], 0.05), MODELS[name]).jobs


@pytest.mark.parametrize("name", [name if name == "moments" else as_study(name) for name in MODELS])
def test_every_sampler_lowers_for_cuda_with_static_loops_alone(x64, well, plane, name):
    for job in jobs_of(name, well, plane):
        for program in (programs.open_chunk, programs.run_block):
            assert not unbounded_loops(assert_lowers_for_cuda(*flattened(job, program)))


@pytest.mark.study
def test_a_loop_with_no_static_bound_is_seen(x64, well, plane, monkeypatch):
    (job,) = jobs_of("moments", well, plane)
    assert unbounded_loops(assert_lowers_for_cuda(*flattened(job, programs.run_chunk))) == 1
    for module in (variates, moments):
        with monkeypatch.context() as patch:
            patch.setattr(module, "by_platform", lambda cpu, accelerator: cpu())
            assert unbounded_loops(assert_lowers_for_cuda(*flattened(job, programs.run_block)))


@pytest.mark.parametrize("name", ["heavy horseshoe", "moments", "default"])
@pytest.mark.study
def test_the_accelerators_path_gives_the_draws_of_the_cpus(well, plane, name, monkeypatch):
    jobs, settings = jobs_of(name, well, plane), Settings(chains=3, warmup=5, draws=12, thin=3)
    on_cpu = sample(jobs, settings)
    monkeypatch.setattr(platforms, "AS_ACCELERATOR", True)
    if name == "moments":  # with room for two of the three chains
        room = next(
            2**k / 4 * j for k in range(15, 40) for j in range(4, 8) if chains_that_fit(jobs, 2**k / 4 * j) == 2
        )
        monkeypatch.setattr(chains, "_device_memory", lambda: room)
    for actual, expected in zip(jax.tree.leaves(sample(jobs, settings)), jax.tree.leaves(on_cpu), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)


def chains_that_fit(jobs, memory):
    try:
        return chains.chains_that_fit(jobs, "float64", memory)
    except jaxsde.InputError as error:
        assert "on the device" in str(error)
        return 0


@pytest.mark.parametrize("noise", [jaxsde.noise.Parametric(), jaxsde.noise.Learned()], ids=["parametric", "learned"])
def test_the_map_step_lowers_for_cuda(x64, plane, noise):
    series = as_series(plane[:30], 0.05)
    problem = map_plan(series, jaxsde.Model(noise=noise), 1.0).plan.problem

    def run(data, theta, extra):
        return descend(lambda pair: problem.loss(data, *pair) + pair[0] @ pair[0], (theta, extra), None, 5).parameters

    assert_lowers_for_cuda(run, problem.data, jnp.zeros(len(problem.linear_term)), problem.extra)
