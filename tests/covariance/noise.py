"""Noise with a known covariance in space and time."""

import mne
import numpy as np
from scipy.signal import lfilter

POLES = np.array([0.9, 0.9, 0.9, -0.6, -0.6, -0.6])
MIXING = np.eye(6) + 0.3 * np.random.default_rng(0).standard_normal((6, 6))


def make_epochs(n_trials, n_times=12, poles=POLES, mixing=MIXING, seed=0, **options):
    white = np.random.default_rng(seed).standard_normal((6, n_trials, n_times + 80))
    x = [
        lfilter([np.sqrt(1 - a**2)], [1, -a], w)
        for a, w in zip(poles, white, strict=True)
    ]
    data = 1e-6 * mixing @ np.array(x).swapaxes(0, 1)[..., 80:]
    return mne.EpochsArray(data, mne.create_info(list("fedcba"), 100, "eeg"), **options)


def dense(cov, n_times=None):
    parts = zip(cov.patterns_.T, cov.groups_, strict=True)
    return sum(np.kron(np.outer(a, a), cov.get_temporal(g, n_times)) for a, g in parts)
