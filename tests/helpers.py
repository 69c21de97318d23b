"""Assertions that many tests use."""

import numpy as np


def relative_error(found, expected):
    """Compare two arrays in the L2 norm."""
    assert np.shape(found) == np.shape(expected)
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def assert_close(found, expected, tol=1e-6):
    """Require the largest error to be small beside the largest value."""
    assert np.shape(found) == np.shape(expected)
    assert np.abs(np.subtract(found, expected)).max() <= tol * np.abs(expected).max()
