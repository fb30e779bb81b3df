"""Layer 4: a series and a pilot become sufficient statistics."""
