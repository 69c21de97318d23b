"""Confidence limits against a known posterior, and against known dipoles."""

from types import SimpleNamespace

import mne
import numpy as np
import pytest
from scipy.stats import chi2

import mne_dynamics as md
from mne_dynamics.dipoles._lead_field import SCAN_STEP
from mne_dynamics.dipoles._search import posteriors


def posterior_of(log_density, information, excess=1.0):
    """Stand in for a search, with the points themselves as gains."""
    line = SCAN_STEP * (np.arange(-7, 7) + 0.37)
    grid = np.stack(np.meshgrid(line, line, line), -1).reshape(-1, 3)
    search = SimpleNamespace(
        sources=[SimpleNamespace(point=np.zeros(3))] * 2,
        lead_field=SimpleNamespace(gains=lambda points: (points, points)),
        grid=(grid, grid),
        scan=lambda index, points, n_exact=None: (log_density(points), None),
        excess=lambda: (excess, 1e6),
        information=lambda: information,
    )
    return posteriors(search)[0]


@pytest.mark.parametrize("size, excess", [(2e-4, 1), (2e-3, 4), (8e-3, 0.5)])
def test_gaussian_posterior(size, excess):
    root = size * np.array([[1, 0, 0], [1, 0.5, 0], [0, 0.3, 2]])
    inverse = np.linalg.inv(root)
    # The information only places the draws, so it need not be exact.
    rough = np.kron(np.eye(4), inverse.T @ inverse) / 1.3
    found = posterior_of(
        lambda p: -np.sum((p @ inverse.T) ** 2, axis=1) / 2, rough, excess
    )
    root = root * np.sqrt(max(excess, 1))
    limits = [found.limit(axis) for axis in np.eye(3)]
    assert limits == pytest.approx(1.96 * np.linalg.norm(root, axis=1), rel=0.08)
    volume = 4 / 3 * np.pi * chi2.ppf(0.95, 3) ** 1.5 * np.linalg.det(root)
    assert found.volume() == pytest.approx(volume, rel=0.15)


def test_another_dipole_widens_the_limits():
    # The errors of the two along x have a correlation of 0.8.
    information = np.eye(12) / 0.001**2
    information[0, 6] = information[6, 0] = 0.8 / 0.001**2
    alone, found = (
        posterior_of(lambda p: -np.sum((p / 0.001) ** 2, axis=1) / 2, each)
        for each in (np.diag(np.diag(information)), information)
    )
    growth = [found.limit(axis) / alone.limit(axis) for axis in np.eye(3)]
    assert growth == pytest.approx([1 / 0.6, 1, 1], rel=0.05)
    assert found.volume() / alone.volume() == pytest.approx(1 / 0.6, rel=0.05)


def test_a_rival_position_widens_the_limits():
    def log_density(points):
        near, far = (np.sum((points - c) ** 2, axis=1) for c in (0, [0.06, 0, 0]))
        return np.logaddexp(-near / 2 / 0.007**2, -far / 2 / 0.007**2 - 1)

    found = posterior_of(log_density, np.eye(12) / 0.007**2)
    assert found.limit(np.eye(3)[0]) > 0.06 and found.limit(np.eye(3)[1]) < 0.02


def test_coverage():
    """The limits hold even if the noise is stronger than its covariance says."""
    info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=50)
    forward = md.simulation.make_forward(info, grade=2)
    epochs = md.simulation.simulate_evoked(forward, info, snr=0, rng=0).epochs
    cov = md.compute_structured_covariance(epochs, model="kronecker")
    sphere, rng = md.simulation.make_sphere(), np.random.default_rng(0)
    course, ratios = np.exp(-0.5 * ((epochs.times - 0.15) / 0.04) ** 2), []
    for noise, stronger in zip(cov.sample(24, rng=rng), [1, 2] * 12, strict=True):
        k = rng.integers(forward["nsource"])
        field = forward["sol"]["data"][:, 3 * k : 3 * k + 3] @ rng.standard_normal(3)
        signal = np.outer(field / field.std(), 5 * noise.std() * course)
        evoked = mne.EvokedArray(
            stronger * (signal + noise), info, epochs.tmin, baseline=(None, 0)
        )
        (dipole,), _ = md.fit_dipoles(evoked, cov, sphere, tmin=0, tmax=0.3)
        outward = dipole.pos[0] - sphere["r0"]
        axes = np.linalg.qr(np.column_stack([outward, dipole.ori[0], np.eye(3)]))[0]
        limits = [dipole.conf[key][0] for key in ("depth", "long", "trans")]
        ratios.append(abs((forward["source_rr"][k] - dipole.pos[0]) @ axes) / limits)
    # For limits of the right width, the median ratio is 0.674 / 1.96.
    assert np.mean(np.less(ratios, 1)) >= 0.88 and 0.2 < np.median(ratios) < 0.5
