"""Fixtures for all tests."""

import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
from threadpoolctl import threadpool_limits

import mne_dynamics as md

matplotlib.use("Agg")
mne.set_log_level("WARNING")
# The problems are small, and parallel workers would fight over the cores.
threadpool_limits(1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data_dir():
    beside = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("MNE_DYNAMICS_DATA", beside))
    if not path.is_dir():
        pytest.skip("The real recordings are not in ../shared/data: see doc/data.rst.")
    return path


@pytest.fixture(scope="session")
def info():
    """Make a small array of magnetometers, gradiometers and electrodes."""
    full = md.simulation.make_info(eeg="biosemi16", sfreq=100)
    return mne.pick_info(full, [*range(0, 306, 8), *range(306, 322)])


@pytest.fixture(scope="session")
def forward(info):
    return md.simulation.make_forward(info, grade=2)


@pytest.fixture(scope="session")
def simulation(forward, info):
    return md.simulation.simulate_evoked(forward, info, radius=0, n_trials=30, rng=0)


@pytest.fixture(scope="session")
def evoked(simulation):
    return simulation.epochs.average()


@pytest.fixture(scope="session")
def noise_cov(simulation):
    return mne.compute_covariance(simulation.epochs, tmax=0)
