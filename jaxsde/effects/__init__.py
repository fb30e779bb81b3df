"""Ways in which a record differs from a directly observed diffusion.

Name one in `effects=` to have its parameters learned, or pass an instance to fix some of them.
"""

from jaxsde.effects._blur import Blur
from jaxsde.effects._changing_drift import ChangingDrift
from jaxsde.effects._changing_noise import ChangingNoise
from jaxsde.effects._forcing import Forcing
from jaxsde.effects._inertia import Inertia
from jaxsde.effects._jumps import Jumps
from jaxsde.effects._measurement_noise import MeasurementNoise
from jaxsde.effects._memory import Memory
from jaxsde.effects._outliers import Outliers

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
