import re

import jax
import numpy as np

from jaxsde._inference.linear import cholesky, solve_lower


def test_a_costly_batch_reaches_lapack_one_matrix_at_a_time(x64):
    """Whole, it can deadlock XLA's thread pool."""
    roots, right = np.tril(np.random.default_rng(0).random((2, 3, 60, 60))) + 9 * np.eye(60), np.ones((60, 60))
    solve = jax.jit(jax.vmap(jax.vmap(lambda root: solve_lower(cholesky(root @ root.T), right))))
    np.testing.assert_allclose(solve(roots), np.linalg.solve(roots, right), atol=1e-12)
    text = solve.trace(roots).lower(lowering_platforms=("cpu",)).as_text()
    assert re.findall(r"@lapack.* : \(tensor<(\w+)>", text) == ["1x60x60xf64"] * 2


def test_the_factor_can_be_differentiated(x64):
    slopes = jax.vmap(jax.grad(lambda variance: cholesky(variance.reshape(1, 1))[0, 0]))(np.array([1.0, 4.0]))
    np.testing.assert_allclose(slopes, [0.5, 0.25])
