"""These are the errors that the library raises and the warnings that it gives."""

import inspect
import os
import warnings


class InputError(ValueError):
    """The data, a setting or a file cannot be used. The message names the cause and the way out.

    Example:
        >>> try:
        ...     jaxsde.kernels.Gaussian(lengthscale=-1.0)
        ... except jaxsde.InputError as error:
        ...     print(error)
        lengthscale must be a positive, finite number, not -1.0.
    """


class NumericalError(RuntimeError):
    """The arithmetic could not resolve the problem. The message says what to try.

    Example:
        Fall back on double precision where single precision is not enough:

        >>> def fit_with_fallback(path, dt):
        ...     try:
        ...         return jaxsde.fit(path, dt, dtype="float32")
        ...     except jaxsde.NumericalError:
        ...         return jaxsde.fit(path, dt, dtype="float64")
        >>> issubclass(jaxsde.NumericalError, RuntimeError)
        True
    """


class ConvergenceWarning(UserWarning):
    """The chains or the optimiser stopped before they converged.

    Example:
        Turn the warning into an error, so that a script stops at a fit that has not converged:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jaxsde.ConvergenceWarning)
        ...     try:
        ...         warnings.warn("The chains disagree.", jaxsde.ConvergenceWarning)  # in place of a fit
        ...     except jaxsde.ConvergenceWarning as warning:
        ...         print(warning)
        The chains disagree.
    """


class DataWarning(UserWarning):
    """The data look misread, do not fit the model, or do not cover what was asked.

    Example:
        Collect the warnings instead of printing them:

        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", jaxsde.DataWarning)
        ...     warnings.warn("The step looks coarse.", jaxsde.DataWarning)  # in place of a fit
        >>> [str(warning.message) for warning in caught]
        ['The step looks coarse.']
    """


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the first calling line outside the package, however deep the call."""
    package_folder = os.path.dirname(os.path.dirname(__file__)) + os.sep
    stack_frame = inspect.currentframe()
    stack_level = 1
    while stack_frame is not None and stack_frame.f_code.co_filename.startswith(package_folder):
        stack_frame = stack_frame.f_back
        stack_level += 1
    warnings.warn(message, category, stacklevel=stack_level)
