"""Log prior odds against each effect. At these, about one sound series in a hundred gets one by chance."""

from jaxsde._data.series import Series

# Forcing and a changing drift pay by their terms, in `_likelihood.signals`.
PRICES = {
    "measurement_noise": 3.2,
    "blur": 3.2,
    "memory": 6.0,
    "inertia": 5.2,
    "jumps": 7.0,
    "outliers": 7.0,
    "changing_noise": 7.0,
    "forcing": 0.0,
    "changing_drift": 0.0,
}
_A_COORDINATE = 0.8  # for each further parameter: a little over what it gains by chance
_PARAMETERS = {
    "memory": 2,
    "jumps": 2,
    "changing_noise": 0,
    "forcing": 0,
    "changing_drift": 0,
}  # a coordinate, if not 1
_LEAST_GAIN, _FREE_GAIN = 3e-4, 3.2  # an effect that gains less a step moves σ² by under 5%, however long the series


def price(name: str, series: Series, steps: int) -> float:
    further = (series.dim - 1) * _PARAMETERS.get(name, 1)
    return PRICES[name] + _A_COORDINATE * further + max(0.0, _LEAST_GAIN * steps - _FREE_GAIN)
