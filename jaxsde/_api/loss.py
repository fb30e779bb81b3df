"""`log_likelihood` and `loss`, as pure functions for the caller's `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsde import penalties
from jaxsde._api.loss_arguments import KernelExpansion, checked_effects, checked_path
from jaxsde._api.path_likelihoods import KernelSde, euler_log_likelihood, filter_log_likelihood
from jaxsde._inference.loss import penalty_value
from jaxsde._support import validate
from jaxsde.kernels import Kernel


def log_likelihood(
    weights: Any,
    noise_cov: Any,
    x: Any,
    dt: Any,
    *,
    kernel: Kernel,
    centers: Any = None,
    shape: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
    effects: Any = (),
    substeps: int = 4,
    inputs: Any = None,
) -> Array:
    """Evaluate the log-likelihood of one path under dX = b(X) dt + σ₀(X) ς dW.

    The drift is b = known_drift + Σ_i κ(·, c_i) β_i. Without effects this is the Euler-Maruyama likelihood,

        Σ_k log N(X_{k+1} - X_k; b(X_k) Δ_k, σ₀(X_k) ςςᵀ σ₀(X_k)ᵀ Δ_k).

    With effects it is the likelihood of the SDE itself, by the filter that `fit` uses, which bridges every missing
    reading.

    The function is pure, and follows the precision of its inputs. It forms the n × m kernel matrix; for fixed data,
    `sampler(...).log_likelihood` costs the same at any length.

    Args:
        weights: β, (m, d), or flattened.
        noise_cov: ςςᵀ, (d, d), or a number for that multiple of the identity.
        x: One path, (n + 1,) or (n + 1, d). NaN is a gap. Map over many paths with `vmap`.
        dt: The time step: a number, or (n,). A step of NaN or 0 is a gap too, so paths can be padded to one length.
        kernel: κ, from `jaxsde.kernels`, with its lengthscale given.
        centers: The c_i, (m, s), with a column for each of the kernel's arguments: the state; under inertia, its
            velocity; any inputs; under a changing drift, the time since the first row; and under a forcing, the cosine
            and the sine of 2π time / period. None takes those at the start of each step, with forward differences for
            the velocity.
        shape: σ₀, as in `noise.Parametric`. None takes the identity.
        known_drift: A function from one state (d,) to a term that is added to the drift, (d,).
        effects: Any instances from `jaxsde.effects`, with all their parameters given.
        substeps: The number of steps that the filter takes between two readings. It matters only under effects.
        inputs: Measured drivers of the drift, (n + 1,) or (n + 1, p). Each value acts until the next row. A reading
            whose row lacks an input counts as missing.

    Returns:
        A scalar.

    Raises:
        InputError: If the shapes do not match, an effect lacks a parameter or another effect that it requires, or a
            memory's time is below half a substep. If that time or `dt` is traced, a slower method takes over instead.

    Example:
        With no drift, one step of length 1 that moves by 1 has the density of a standard normal at 1:

        >>> kernel = jaxsde.kernels.Gaussian()
        >>> log_likelihood = jax.jit(lambda path: jaxsde.log_likelihood(np.zeros(1), 1.0, path, 1.0, kernel=kernel))
        >>> round(float(log_likelihood(np.array([0.0, 1.0]))), 3)
        -1.419
    """
    with jax.default_matmul_precision("highest"):
        path = checked_path(x, dt, inputs)
        stated_effects = checked_effects(effects, path)
        expansion = KernelExpansion.from_arguments(weights, kernel, centers, path, stated_effects)
        noise_cov = jnp.asarray(noise_cov)
        if noise_cov.ndim != 2:
            noise_cov = noise_cov * jnp.eye(path.values.shape[1], dtype=path.values.dtype)
        sde = KernelSde(expansion, noise_cov, known_drift, shape)
        if stated_effects is None:
            return euler_log_likelihood(sde, path)
        return filter_log_likelihood(sde, stated_effects, path, dt, validate.whole("substeps", substeps))


def loss(
    weights: Any,
    noise_cov: Any,
    x: Any,
    dt: Any,
    *,
    kernel: Kernel,
    penalty: penalties.Penalty,
    centers: Any = None,
    shape: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
    effects: Any = (),
    substeps: int = 4,
    inputs: Any = None,
) -> Array:
    """Evaluate the penalty minus `log_likelihood`, which is what `jaxsde.fit_map` minimises.

    It is safe under `jit`, `vmap` and `grad`, in every input: the kernel, the penalty and the effects are pytrees.

    Args:
        weights: β, (m, d), or flattened.
        noise_cov: ςςᵀ, (d, d), or a number for that multiple of the identity.
        x: One path, (n + 1,) or (n + 1, d). NaN is a gap. Map over many paths with `vmap`.
        dt: The time step: a number, or (n,). A step of NaN or 0 is a gap too, so paths can be padded to one length.
        kernel: κ, from `jaxsde.kernels`, with its lengthscale given.
        penalty: J, from `jaxsde.penalties`.
        centers: The c_i, (m, s), with a column for each of the kernel's arguments: the state; under inertia, its
            velocity; any inputs; under a changing drift, the time since the first row; and under a forcing, the cosine
            and the sine of 2π time / period. None takes those at the start of each step, with forward differences for
            the velocity.
        shape: σ₀, as in `noise.Parametric`. None takes the identity.
        known_drift: A function from one state (d,) to a term that is added to the drift, (d,).
        effects: Any instances from `jaxsde.effects`, with all their parameters given.
        substeps: The number of steps that the filter takes between two readings. It matters only under effects.
        inputs: Measured drivers of the drift, (n + 1,) or (n + 1, p). Each value acts until the next row. A reading
            whose row lacks an input counts as missing.

    Returns:
        The scalar J - log-likelihood.

    Raises:
        InputError: If `penalty` is not one of `jaxsde.penalties`, or for any reason that `log_likelihood` gives.

    Example:
        With one centre, at the start of the only step, the loss is β² + (1 - β)²/2 and a constant:

        >>> options = {"kernel": jaxsde.kernels.Gaussian(), "penalty": jaxsde.penalties.Ridge(1.0)}
        >>> gradient = jax.jit(jax.grad(lambda weights: jaxsde.loss(weights, 1.0, np.arange(2.0), 1.0, **options)))
        >>> round(float(gradient(np.ones(1))[0]), 3)
        2.0
    """
    options = {"shape": shape, "known_drift": known_drift, "effects": effects, "substeps": substeps, "inputs": inputs}
    path_log_likelihood = log_likelihood(weights, noise_cov, x, dt, kernel=kernel, centers=centers, **options)
    with jax.default_matmul_precision("highest"):
        path = checked_path(x, dt, inputs)
        expansion = KernelExpansion.from_arguments(weights, kernel, centers, path, checked_effects(effects, path))
        squared_norm = jnp.sum(expansion.weights * expansion.evaluate(expansion.centers))
        penalty_term = penalty_value(penalty, expansion.weights, squared_norm, expansion.evaluate, expansion.gram)
        return penalty_term - path_log_likelihood
