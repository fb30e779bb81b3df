"""Ways in which a record differs from a directly observed diffusion.

Name one in `effects=` to have its parameters learned, or pass an instance to fix some of them. "auto" adds those that
the data call for. `Fit.effects` then holds the draws of each effect's parameters.

Example:
    >>> jaxsde.Model(effects=["blur", jaxsde.effects.MeasurementNoise(sd=0.2), "auto"]).effects
    (MeasurementNoise(sd=0.2), Blur(exposure=None), 'auto')
"""

from jaxsde._model.effects.blur import Blur
from jaxsde._model.effects.changing_drift import ChangingDrift
from jaxsde._model.effects.changing_noise import ChangingNoise
from jaxsde._model.effects.forcing import Forcing
from jaxsde._model.effects.inertia import Inertia
from jaxsde._model.effects.jumps import Jumps
from jaxsde._model.effects.measurement_noise import MeasurementNoise
from jaxsde._model.effects.memory import Memory
from jaxsde._model.effects.outliers import Outliers

__all__ = [
    "Blur",
    "ChangingDrift",
    "ChangingNoise",
    "Forcing",
    "Inertia",
    "Jumps",
    "MeasurementNoise",
    "Memory",
    "Outliers",
]
