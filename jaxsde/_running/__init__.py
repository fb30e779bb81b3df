"""Layer 5: chains, chunks, devices and checkpoints."""
