"""What a sweep asks of a GPU, counted in the program that is exported for CUDA. Nothing here runs on one."""

import re
from unittest import mock

import jax
import numpy as np

import jaxsde
from experiments.common import table
from experiments.speed.shared import HORSESHOE, well
from jaxsde._data.objects import as_series
from jaxsde._planning.plan import make_plan
from jaxsde._running import programs
from jaxsde._running.chains import chain_keys


def flattened(job, program):
    """A program on two chains as a function of plain arrays, followed by those."""
    states, rest = jax.tree.map(lambda leaf: np.stack([leaf] * 2), job.start), [chain_keys(0, 0, 2), np.int32(0)]
    if program is programs.run_block:
        shapes = jax.eval_shape(lambda *own: programs.open_chunk(job.sampler, *own), job.design, states, *rest)
        states = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    rest += [np.ones(programs.BLOCK, np.int32)] * (program is not programs.open_chunk)
    leaves, structure = jax.tree.flatten((job.design, states, *rest))
    return lambda *own: jax.tree.leaves(program(job.sampler, *jax.tree.unflatten(structure, own))), *leaves


def unbounded_loops(text):
    """How many loops do anything but compare a counter with a constant, to see whether they are done."""
    conditions = re.findall(r"\bcond \{(.*?)\} do \{", text, re.S)
    assert len(conditions) == text.count("stablehlo.while")
    counter = r"stablehlo.compare +LT, %iterArg\w*, %c\w*,"  # only constants are named %c
    static = rf"\s*(%c\w* = stablehlo.constant .*\s*)?(%\w+) = {counter}.*\s*stablehlo.return \2 .*\s*"
    return sum(not re.fullmatch(static, own) for own in conditions)


def _counts(job, program):
    with jax.enable_x64(True):
        function, *arguments = flattened(job, program)
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    operations = len(re.findall(r"= \"?stablehlo\.(?!constant)", text))
    return (
        operations,
        len(re.findall(r"stablehlo\.(cholesky|triangular_solve)|@cu(solver|blas)", text)),
        unbounded_loops(text),
    )


def launches():
    """Beside the program that a CPU runs, exported likewise."""
    rows = []
    for label, model in {"t prior": jaxsde.Model(), "horseshoe": HORSESHOE, "default": jaxsde.Model.default()}.items():
        job = make_plan(as_series(well(), 0.05), model).jobs[0]
        with mock.patch("jaxsde._support.platforms.lax", platform_dependent=lambda cpu, default: cpu()):
            looping = _counts(job, programs.run_chunk)
        rows.append(
            [
                label,
                *(f"{own:,} ({other:,})" for own, other in zip(_counts(job, programs.run_block), looping, strict=True)),
            ]
        )
    return table(["Sampler", "Operations, before fusion", "Solver calls", "Loops that wait for the host"], rows)
