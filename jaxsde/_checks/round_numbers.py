"""Choose the number that an instrument's maker would have chosen, among those that the data allow."""

import math

_MAX_DIGITS = 15  # all that a float holds


def roundest(estimate: float, low: float, high: float) -> float:
    """Return the number from `low` to `high` with the fewest significant digits, and of those the nearest `estimate`.

    The estimate must be positive, and lie between the two.
    """
    for digits in range(1, _MAX_DIGITS):
        decimals = digits - 1 - math.floor(math.log10(estimate))
        nearest = round(float(estimate), decimals)
        on_other_side = round(nearest + math.copysign(10.0**-decimals, estimate - nearest), decimals)
        for candidate in (nearest, on_other_side):
            if low <= candidate <= high:
                return candidate
    return float(estimate)
