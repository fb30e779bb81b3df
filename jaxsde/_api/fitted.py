"""Re-export the classes of fits, their accessors and `load`."""

from jaxsde._api.base_fit import BaseFit, estimate_of, note_origin, path_of, residuals_of
from jaxsde._api.load import load
from jaxsde._api.map_fit import MapFit
from jaxsde._api.posterior_fit import Fit

__all__ = ["BaseFit", "Fit", "MapFit", "estimate_of", "load", "note_origin", "path_of", "residuals_of"]
