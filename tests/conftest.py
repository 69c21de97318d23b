"""Fixtures for all tests."""

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
from real_data import Recordings
from rendering import set_up_3d
from threadpoolctl import threadpool_limits

import mne_dynamics as md
from mne_dynamics.datasets import _fetching

matplotlib.use("Agg")
mne.set_log_level("WARNING")
# The problems are small, and parallel workers would fight over the cores.
threadpool_limits(1)
# No test may download: nothing can connect to an address of this scheme.
_fetching._HOST = "forbidden-in-tests:"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data_dir():
    return Recordings(pytest.skip)


@pytest.fixture
def backend_3d():
    """Draw MNE's 3D figures off screen."""
    if not set_up_3d():
        pytest.skip("No 3D backend, or no display: see doc/contributing.rst.")
    yield
    mne.viz.close_all_3d_figures()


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
