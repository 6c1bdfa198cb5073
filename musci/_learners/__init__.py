"""Regressions on arrays."""
