"""Checks, files, logging and array types."""
