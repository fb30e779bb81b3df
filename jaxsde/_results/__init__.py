"""Layer 8: what a fit holds."""
