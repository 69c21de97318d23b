"""Autoregressions on arrays."""
