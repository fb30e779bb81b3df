"""Count what a sweep asks of a GPU, in the program that is exported for CUDA. Nothing here runs on one.

A *job* is a sampler with its design and its starting state. An accelerator runs its sweeps in blocks of a fixed length,
by `programs.run_block`, and a CPU runs a whole chunk of them in one loop, by `programs.run_chunk`.
"""

import re
from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxsde
from experiments.common import table
from experiments.speed.shared import DT, HORSESHOE, well_path
from jaxsde._data.objects import as_series
from jaxsde._planning.plan import make_plan
from jaxsde._running import programs
from jaxsde._running.chains import chain_keys

CHAINS = 2


def flattened(job, program):
    """Return one of `programs`, on two chains of a job, as a function of flat arrays, followed by those arrays."""
    states = jax.tree.map(lambda leaf: np.stack([leaf] * CHAINS), job.start)
    keys = chain_keys(0, 0, CHAINS)
    first_sweep = np.int32(0)
    if program is programs.run_block:  # it takes what `open_chunk` returns
        shapes = jax.eval_shape(partial(programs.open_chunk, job.sampler), job.design, states, keys, first_sweep)
        states = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    arguments = [job.design, states, keys, first_sweep]
    if program is not programs.open_chunk:
        arguments.append(np.ones(programs.BLOCK, np.int32))
    leaves, structure = jax.tree.flatten(arguments)

    def flat_program(*arrays):
        return jax.tree.leaves(program(job.sampler, *jax.tree.unflatten(structure, arrays)))

    return flat_program, *leaves


def unbounded_loops(text):
    """Count the loops in StableHLO text whose test for the end does more than compare a counter with a constant."""
    conditions = re.findall(r"\bcond \{(.*?)\} do \{", text, re.S)
    assert len(conditions) == text.count("stablehlo.while")
    comparison = r"stablehlo.compare +LT, %iterArg\w*, %c\w*,"  # only constants are named %c
    fixed_length = rf"\s*(%c\w* = stablehlo.constant .*\s*)?(%\w+) = {comparison}.*\s*stablehlo.return \2 .*\s*"
    return sum(not re.fullmatch(fixed_length, condition) for condition in conditions)


def exported_counts(job, program):
    """Return the numbers of operations, solver calls and unbounded loops in a program that is exported for CUDA."""
    with jax.enable_x64(True):
        function, *arguments = flattened(job, program)
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    operations = len(re.findall(r"= \"?stablehlo\.(?!constant)", text))
    solver_calls = len(re.findall(r"stablehlo\.(cholesky|triangular_solve)|@cu(solver|blas)", text))
    return operations, solver_calls, unbounded_loops(text)


def measure(model):
    """Return the counts of a model's program for a GPU, and those of its program for a CPU, exported likewise."""
    job = make_plan(as_series(well_path(), DT), model).jobs[0]
    with mock.patch("jaxsde._support.platforms.lax", platform_dependent=lambda cpu, default: cpu()):
        cpu_counts = exported_counts(job, programs.run_chunk)
    return exported_counts(job, programs.run_block), cpu_counts


def operation_count_table(run):
    """Return the table of each sampler's counts for a GPU, with those for a CPU in brackets."""
    models = {"t prior": jaxsde.Model(), "horseshoe": HORSESHOE, "default": jaxsde.Model.default()}
    results = run.measure({label: partial(measure, model) for label, model in models.items()})
    rows = []
    for label, (gpu_counts, cpu_counts) in results.items():
        cells = [f"{on_gpu:,} ({on_cpu:,})" for on_gpu, on_cpu in zip(gpu_counts, cpu_counts, strict=True)]
        rows.append([label, *cells])
    return table(["Sampler", "Operations, before fusion", "Solver calls", "Loops that wait for the host"], rows)
