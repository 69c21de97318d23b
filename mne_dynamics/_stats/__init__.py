"""Resampling tests and intervals, on arrays, for every method."""
