"""Layer 3: how a drift or a noise is held and evaluated."""
