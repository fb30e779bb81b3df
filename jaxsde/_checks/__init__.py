"""Layer 8: what speaks against a fit."""
