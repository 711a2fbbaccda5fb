"""The version, below every layer, so that any of them may name it."""

__version__ = "0.3.0"
SCHEMA_VERSION = 1  # of reports and parameter files
