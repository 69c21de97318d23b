"""fit_dipoles against known dipoles."""

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import mne_dynamics as md
from mne_dynamics._ar.temporal import TemporalFilter
from mne_dynamics.dipoles._evidence import make_evidences, smooth_basis

POINTS = np.array([[0.0413, 0.0102, 0.0871], [-0.0452, -0.0208, 0.0733]])
ORIS = np.array([[0, 1.0, 0], [0.6, 0, 0.8]])


@pytest.fixture(scope="module")
def noise(forward, info):
    epochs = md.simulation.simulate_evoked(forward, info, snr=0, rng=7).epochs
    cov = md.compute_structured_covariance(epochs, tmax=0, model="orthogonal")
    return epochs.average(), cov


def add_dipoles(evoked, count, bem, trans=None, turn=False):
    times, ones = evoked.times, np.ones(count)
    courses = np.exp(-0.5 * ((times - [[0.1], [0.16]][:count]) / 0.025) ** 2)
    courses *= 3e-8 * np.array([[1], [0.5]][:count])
    dipole = mne.Dipole(
        0 * ones, POINTS[[0, 0] if turn else slice(count)], ones, ORIS[:count], ones
    )
    forward, _ = mne.make_forward_dipole(dipole, bem, evoked.info, trans)
    fields = forward["sol"]["data"] @ courses
    result = mne.EvokedArray(
        evoked.data + fields, evoked.info.copy(), times[0], nave=evoked.nave
    )
    return result.apply_baseline((None, 0)), courses


@pytest.mark.parametrize(
    "count, plain, nave", [(1, True, 1), (2, False, 1), (2, False, 4)]
)
def test_recovers_dipoles(noise, count, plain, nave):
    sphere = md.simulation.make_sphere()
    average = mne.combine_evoked([noise[0]], [nave**-0.5])
    evoked, courses = add_dipoles(average, count, sphere)
    cov = noise[1].to_covariance() if plain else noise[1]
    dipoles, residual = md.fit_dipoles(
        evoked, cov, sphere, n_dipoles=count, tmin=0.03, tmax=0.3
    )
    assert len(dipoles) == count
    for dipole, point, ori, course in zip(dipoles, POINTS, ORIS, courses, strict=False):
        assert isinstance(dipole, mne.Dipole) and not np.ptp(dipole.pos, axis=0).any()
        error = np.linalg.norm(dipole.pos[0] - point)
        limits = [dipole.conf[key][0] for key in ("depth", "long", "trans")]
        assert error < 2 * np.linalg.norm(limits) < 0.02
        # At this noise, least squares with the weak dipole's true position and
        # orientation is itself off by 0.27.
        is_weak = nave == 1 and dipole is not dipoles[0]
        assert dipole.ori[0] @ ori > (0.95 if is_weak else 0.98)
        misfit = relative_error(dipole.amplitude, course[23:51])
        assert misfit < (0.33 if is_weak else 0.2)
        assert dipole.gof.max() > 85
    expected = average.copy().crop(0.03, 0.3)
    assert relative_error(residual.get_data("grad"), expected.get_data("grad")) < 0.4


def test_low_passed_noise():
    """Bands that a filter has emptied must not set the size of the prior."""
    info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=200)
    forward = md.simulation.make_forward(info, grade=2)
    truth = md.simulation.simulate_evoked(
        forward, info, n_patches=1, radius=0, snr=1, tmin=-0.6, tmax=0.7, rng=0
    )
    epochs = truth.epochs.filter(None, 30).crop(-0.2, 0.3).apply_baseline()
    cov = md.compute_structured_covariance(epochs, tmax=0, model="kronecker")
    sphere = md.simulation.make_sphere()
    (dipole,), _ = md.fit_dipoles(epochs.average(), cov, sphere, tmin=0)
    assert np.linalg.norm(dipole.pos[0] - truth.centers) < 0.008


def test_turning_dipole(noise):
    sphere = md.simulation.make_sphere()
    evoked, _ = add_dipoles(noise[0], 2, sphere, turn=True)
    (dipole,), _ = md.fit_dipoles(evoked, noise[1], sphere, tmin=0, orientation="free")
    assert np.linalg.norm(dipole.pos[0] - POINTS[0]) < 0.003
    assert dipole.ori[8] @ ORIS[0] > 0.95 and dipole.ori[19] @ ORIS[1] > 0.9


def test_evidence_is_a_ratio_of_densities():
    rng = np.random.default_rng(0)
    groups, data = np.array([0, 1, 1]), rng.standard_normal((3, 8))
    matrices = [toeplitz(a ** np.arange(8)) for a in (0.3, 0.8)]
    filters = (
        TemporalFilter(np.linalg.inv(np.linalg.cholesky(m)), False) for m in matrices
    )
    basis, columns = smooth_basis(8, 1.5), rng.standard_normal((2, 3))
    (evidence,) = make_evidences(data, groups, filters, [basis])
    noise = sum(np.kron(np.diag(groups == g), m) for g, m in enumerate(matrices))
    signal = np.kron(columns.T * [4, 9] @ columns, basis @ basis.T)
    log = [
        multivariate_normal(cov=c).logpdf(data.ravel()) for c in (noise + signal, noise)
    ]
    assert_close(evidence.solve(columns[None], np.array([2, 3]))[0][0], log[0] - log[1])
    changes = rng.standard_normal((4, 3, basis.shape[1]))
    slopes = (changes @ evidence.basis.T).reshape(4, -1)
    assert_close(
        evidence.information(columns, np.array([2, 3]), changes),
        slopes @ np.linalg.solve(noise + signal, slopes.T),
    )


def test_rough_solution_is_exact_for_one_group():
    rng = np.random.default_rng(0)
    root = np.linalg.inv(np.linalg.cholesky(toeplitz(0.8 ** np.arange(8))))
    (evidence,) = make_evidences(
        rng.standard_normal((5, 8)),
        np.zeros(5, int),
        iter([TemporalFilter(root, True)]),
        [smooth_basis(8, 1.5)],
    )
    arguments = rng.standard_normal((4, 3, 5)), np.array([2, 3, 0.5])
    exact, rough = evidence.solve(*arguments), evidence.solve_roughly(*arguments)
    assert_close(rough[0], exact[0])
    assert_close(rough[1], exact[1])


def test_one_sample_channel_order_and_a_channel_found_bad(noise):
    sphere = md.simulation.make_sphere()
    evoked, _ = add_dipoles(noise[0], 1, sphere)
    assert noise[1].groups_.max() > 0
    evoked.info["bads"] = [evoked.ch_names[3], evoked.ch_names[-1]]
    evoked.data[3] = np.nan
    first, second = (
        md.fit_dipoles(each, noise[1], sphere, tmin=0.1, tmax=0.1)[0][0]
        for each in (evoked, evoked.copy().reorder_channels(evoked.ch_names[::-1]))
    )
    assert np.linalg.norm(first.pos[0] - POINTS[0]) < 0.01
    assert_close(second.pos, first.pos)
    assert_close(second.conf["vol"], first.conf["vol"])


def test_bad_input(noise):
    sphere = md.simulation.make_sphere()
    with pytest.raises(ValueError, match="need data of rank"):
        md.fit_dipoles(*noise, sphere, n_dipoles=20)
    with pytest.raises(ValueError, match="No sample lies"):
        md.fit_dipoles(*noise, sphere, tmin=3)


def test_real_auditory_response_in_a_bem(data_dir):
    folder = data_dir / "meg_auditory"
    evoked = mne.read_evokeds(folder / "auditory-ave.fif", 1, (None, 0)).pick("meg")
    cov, trans = mne.read_cov(folder / "noise-cov.fif"), folder / "fsaverage5-trans.fif"
    surfaces = data_dir / "subjects/fsaverage5/bem/fsaverage5-1280-bem.fif"
    bem = mne.make_bem_solution(mne.read_bem_surfaces(surfaces))
    with pytest.raises(ValueError, match="needs trans"):
        md.fit_dipoles(evoked, cov, bem)
    dipoles, _ = md.fit_dipoles(
        evoked, cov, bem, trans, n_dipoles=2, tmin=0.07, tmax=0.11
    )
    to_mri = mne.read_trans(trans)
    if to_mri["from"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        to_mri = mne.transforms.invert_transform(to_mri)
    point = mne.transforms.apply_trans(to_mri, dipoles[0].pos[0])
    assert np.linalg.norm(point - [-0.045, -0.023, 0.007]) < 0.025
