"""What the fitted equation does: its paths, stationary law, passage times, wells and currents."""
