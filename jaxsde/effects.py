"""Ways in which a record differs from a directly observed diffusion.

Name one in `effects=` to have its parameters learned, or pass an instance to fix some of them. "auto" adds those that
the data call for. `Fit.effects` then holds the draws of each effect's parameters.

Example:
    >>> jaxsde.Model(effects=["blur", jaxsde.effects.MeasurementNoise(sd=0.2), "auto"]).effects
    (MeasurementNoise(sd=0.2), Blur(exposure=None), 'auto')
"""

# These lines are the registry of the effects. A model lists its effects in this order, and builds its form in it.
# isort: off
from jaxsde._model.effects.inertia import Inertia as Inertia
from jaxsde._model.effects.measurement_noise import MeasurementNoise as MeasurementNoise
from jaxsde._model.effects.heavy_errors import HeavyErrors as HeavyErrors
from jaxsde._model.effects.blur import Blur as Blur
from jaxsde._model.effects.memory import Memory as Memory
from jaxsde._model.effects.long_memory import LongMemory as LongMemory
from jaxsde._model.effects.bounds import Bounds as Bounds
from jaxsde._model.effects.regimes import Regimes as Regimes
from jaxsde._model.effects.jumps import Jumps as Jumps
from jaxsde._model.effects.outliers import Outliers as Outliers
from jaxsde._model.effects.changing_noise import ChangingNoise as ChangingNoise
from jaxsde._model.effects.forcing import Forcing as Forcing
from jaxsde._model.effects.changing_drift import ChangingDrift as ChangingDrift

__all__ = [name for name in list(globals()) if not name.startswith("_")]
