__version__ = "0.1.0"


def versions() -> str:
    """Of what a result depends on."""
    import platform
    from importlib.metadata import version

    others = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy"))
    return f"jaxsde {__version__}, {others}, Python {platform.python_version()}"
