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
from jaxsde._data.arrays import as_series
from jaxsde._inference.descent import descend
from jaxsde._planning.map_plan import map_plan
from jaxsde._planning.plan import make_plan
from jaxsde._running import chains
from tests.running.worker import drawn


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
    one, (three,) = drawn(), workers(tmp_path, [3])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for draws in [three, *workers(tmp_path, [1, port, 0], [1, port, 1])]:
        np.testing.assert_array_equal(draws, one)


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search("callback|infeed|outfeed|lapack", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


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
    "default": jaxsde.Model.default(),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_sampler_lowers_for_cuda(x64, well, plane, name):
    for job in make_plan(as_series(well if name == "default" else plane[:30], 0.05), MODELS[name]).jobs:
        states = jax.tree.map(lambda leaf: np.stack([leaf] * 2), job.start)
        arguments = job.design, states, chains.chain_keys(0, 0, 2), np.int32(0), np.ones(5, np.int32)
        assert_lowers_for_cuda(
            lambda *rest, job=job, arguments=arguments: jax.tree.leaves(
                chains.run_chunk(job.sampler, *jax.tree.unflatten(jax.tree.structure(arguments), rest))
            ),
            *jax.tree.leaves(arguments),
        )


@pytest.mark.parametrize("noise", [jaxsde.noise.Parametric(), jaxsde.noise.Learned()], ids=["parametric", "learned"])
def test_the_map_step_lowers_for_cuda(x64, plane, noise):
    series = as_series(plane[:30], 0.05)
    problem = map_plan(series, jaxsde.Model(noise=noise), 1.0).plan.problem

    def run(data, theta, extra):
        return descend(lambda both: problem.loss(data, *both) + both[0] @ both[0], (theta, extra), None, 5).parameters

    assert_lowers_for_cuda(run, problem.data, jnp.zeros(len(problem.pull)), problem.extra)
