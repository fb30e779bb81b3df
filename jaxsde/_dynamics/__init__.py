"""What the fitted equation does: its paths, stationary law, passage times, wells and currents.

In shapes, d counts the columns of the series, and s the coordinates of the state: d, or 2d under inertia.
"""
