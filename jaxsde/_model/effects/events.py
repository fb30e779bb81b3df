"""What the effects that give a step heavy tails have in common: a least size, and an allowance for the filter's error.

The filter takes a plain diffusion's step to be normal, which it is not quite. An effect that could mend that error, and
nothing else, must not be kept for it.
"""

import numpy as np

from jaxsde._model.effects.screening import Screening

WORTH_WEIGHING = 5.0  # the gain of a rough mixture, from which heavy tails are proposed

# An event must be about this many sds of a step, or it could not be told from the noise. The prior falls steeply below.
_LEAST_SIZE = 2.5
_STIFFNESS = 60.0  # the prior's precision there, in the logarithm of the size
# A step that undoes this share of a displacement is long. A mixture can then gain so much a step on a diffusion.
_LONG_STEP, _LONG_STEP_GAIN = 0.6, 0.05
# Even a short step has slightly heavy tails where the noise or the drift bends. They pass for events below this size.
_SMALL_EVENT, _SMALL_EVENT_GAIN = 3.3, 0.0015


def smallness_penalty(size: float) -> np.ndarray:
    """Return the prior's penalty, for `Component.penalties`, on events of a size in sds of a step."""
    shortfall = min(np.log(size / _LEAST_SIZE), 0.0)
    return np.array([np.sqrt(_STIFFNESS) * shortfall])


def filter_error_allowance(screening: Screening, num_steps: int, event_size: float = np.inf) -> float:
    """Return the log-likelihood that a mixture can gain over so many steps of a plain diffusion."""
    gain_per_step = 0.0
    if screening.relaxation_per_step > _LONG_STEP:
        gain_per_step += _LONG_STEP_GAIN
    if event_size < _SMALL_EVENT:
        gain_per_step += _SMALL_EVENT_GAIN
    return gain_per_step * num_steps
