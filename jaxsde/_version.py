"""This module holds the package's version, and reports those of the libraries that a result depends on."""

__version__ = "0.1.0"


def versions() -> str:
    """Return one line with the versions of jaxsde, its numerical libraries and Python."""
    import platform
    from importlib.metadata import version

    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy"))
    return f"jaxsde {__version__}, {libraries}, Python {platform.python_version()}"
