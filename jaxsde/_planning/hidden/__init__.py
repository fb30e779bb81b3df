"""Plans for a diffusion that is seen through its effects."""
