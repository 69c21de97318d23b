"""The finder of spectral lines that all methods share."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mne_dynamics._data.lines import QuietSpectrum


def noise(seed, shape=(400, 30, 2)):
    white = np.random.default_rng(seed).standard_normal(shape)
    return lfilter([1], [1, -0.7], white, axis=0)


@pytest.mark.parametrize("unit", [1e-13, 1])
def test_lines_between_bins_and_under_bursts(unit):
    x, freqs = noise(0), np.array([0.2013, 0.3377, 0.05])
    phases = np.random.default_rng(1).uniform(0, 7, (3, 1, 30, 2))
    turns = 2 * np.pi * np.outer(freqs, np.arange(400))[..., None, None]
    x[:, ::2] *= 30
    x += np.tensordot([3, 1, 3], np.sin(turns + phases), 1)
    found = QuietSpectrum([unit * x], 200).lines(0.1)
    np.testing.assert_allclose(found, freqs[:2], atol=2e-4)


def test_noise_has_no_lines():
    for seed in range(20):
        assert not len(QuietSpectrum([noise(seed, (2000, 1, 1))], 200).lines(0))
