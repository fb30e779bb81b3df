"""`load`, which opens a saved fit."""

from collections.abc import Callable
from typing import Any

from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit
from jaxsde._results.estimate import MapRun
from jaxsde._storage import fit_file
from jaxsde._support.files import PathLike


def load(
    path: PathLike,
    *,
    shape: Callable[..., Any] | None = None,
    kernel: Callable[..., Any] | None = None,
    basis: Callable[..., Any] | None = None,
    known_drift: Callable[..., Any] | None = None,
) -> Fit | MapFit:
    """Open a fit that its `save` method or the command line wrote.

    A file holds no code. If the model had functions of yours, pass them again; they are checked against their stored
    values. Without them the fit still opens, and a call that needs one says so.

    Args:
        path: The netCDF file.
        shape: The function σ₀ that was given to `noise.Parametric`, if any.
        kernel: The function that was given to `kernels.Custom`, if any.
        basis: The function that was given to `trends.Basis`, if any.
        known_drift: The function that was given to `Model` as its `known_drift`, if any.

    Returns:
        A `Fit` or a `MapFit`, whichever was saved.

    Raises:
        InputError: If the file is missing, damaged, not a saved fit or of a newer format; or a function is not the one
            that was fitted, or has no place in the model.

    Example:
        With `map_fit` a result of `jaxsde.fit_map`:

        >>> map_fit.save("estimate.nc")
        >>> loaded = jaxsde.load("estimate.nc")
        >>> bool(np.allclose(loaded.drift([0.5]), map_fit.drift([0.5])))
        True
    """
    functions = {"shape": shape, "kernel": kernel, "basis": basis, "known_drift": known_drift}
    estimate = fit_file.load(path, functions)
    return MapFit(estimate) if isinstance(estimate.run, MapRun) else Fit(estimate)
