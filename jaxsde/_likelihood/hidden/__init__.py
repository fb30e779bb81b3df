"""The likelihood of a diffusion that is seen through its effects: a filter, and its linearisation."""
