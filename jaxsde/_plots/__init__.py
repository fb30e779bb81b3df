"""The functions of `jaxsde.plots`."""
