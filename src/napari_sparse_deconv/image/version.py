"""The release number, which recipes and result files record."""

__version__ = "0.3.0"
