"""What the library raises and warns with."""

import inspect
import os
import warnings


class InputError(ValueError):
    """The data, a setting or a file cannot be used. The message names the cause and the way out."""


class NumericalError(RuntimeError):
    """The arithmetic could not resolve the problem. The message says what to try."""


class ConvergenceWarning(UserWarning):
    """The chains or the optimiser stopped before they converged."""


class DataWarning(UserWarning):
    """The data look misread, do not fit the model, or do not cover what was asked."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside the package, however deep the call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
