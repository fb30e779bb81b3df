"""Layer 6: fits, and what can be asked of them."""
