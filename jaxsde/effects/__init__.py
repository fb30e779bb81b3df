"""Ways in which a record differs from a directly observed diffusion.

Name one in `effects=` to have its parameters learned, or pass an instance to fix some of them.
"""

from jaxsde.effects._blur import Blur
from jaxsde.effects._inertia import Inertia
from jaxsde.effects._measurement_noise import MeasurementNoise
from jaxsde.effects._memory import Memory

__all__ = ["Blur", "Inertia", "MeasurementNoise", "Memory"]
