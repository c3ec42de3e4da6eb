"""The version, which saved results and reports state."""

__version__ = "0.5.0"
