"""The version, which saved results and reports state."""

__version__ = "0.4.0"
