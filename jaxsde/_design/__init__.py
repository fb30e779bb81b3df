"""Layer 3: increments and a model become features and sufficient statistics."""
