"""A fit in words, in a few numbers, and as the groups that ArviZ reads."""
