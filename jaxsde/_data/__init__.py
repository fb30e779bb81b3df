"""Layer 1: files and arrays become checked increments."""
