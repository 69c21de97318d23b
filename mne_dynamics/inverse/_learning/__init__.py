"""The M steps: the dynamics of the background, given the data."""
