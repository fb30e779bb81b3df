"""Layer 9: the saved format, its validation and its migrations."""
