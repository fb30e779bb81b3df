"""Layer 8: a fit in words, in a few numbers, and for ArviZ."""
