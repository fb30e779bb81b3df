"""Layer 8: what the fitted equation does."""
