"""Layer 7: from a series and a model to jobs."""
