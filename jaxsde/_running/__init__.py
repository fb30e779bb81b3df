"""Layer 6: chains, chunks, devices and progress, for any sampler."""
