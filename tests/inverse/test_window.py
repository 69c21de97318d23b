"""What lies before time 0, at the window's edge, or outside the brain."""

import mne
import numpy as np
import pytest
from helpers import assert_close, bump, relative_error

import mne_dynamics as md
from mne_dynamics.simulation import make_forward, make_info, simulate_evoked


@pytest.fixture(scope="module")
def scene():
    """Give EEG noise, its covariance, a forward solution and the field of source 40."""
    info = make_info(meg=None, eeg="biosemi32", sfreq=200)
    forward = make_forward(info, grade=2)
    noise = simulate_evoked(forward, info, snr=0, tmin=-0.3, tmax=0.3, rng=0).epochs
    field = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, 40]
    field = (field - field.mean()) / field.std() * noise.get_data().std()
    return noise, mne.compute_covariance(noise, tmax=0), forward, field


def added(noise, signal, baseline=None):
    return mne.EpochsArray(
        noise.get_data() + signal, noise.info, tmin=noise.tmin, baseline=baseline
    )


def test_activity_before_zero_stays_there(scene):
    noise, cov, forward, field = scene
    epochs = added(noise, np.outer(field, 2 * bump(noise.times, -0.15, 0.04)))
    inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(epochs)
    sizes = np.linalg.norm(inverse.get_response().data, axis=0)
    assert noise.times[sizes.argmax()] == pytest.approx(-0.15, abs=0.011)
    assert 0 < sizes.min() and sizes[noise.times > 0].max() < 0.15 * sizes.max()
    p = inverse.test_response(epochs, n_permutations=99, rng=0).data.min(axis=0)
    assert p[sizes.argmax()] < 0.05 < p[noise.times > 0.05].min()
    assert inverse.input_effect_.shape[2] == np.sum(noise.times >= 0)


def test_a_window_within_the_data_starts_without_a_jump(scene):
    noise, cov, forward, field = scene
    epochs = added(noise, np.outer(field, 2 * bump(noise.times, 0.1, 0.03)), (None, 0))
    stc = md.KalmanEMInverse(forward, cov, tmin=0, tol=1).fit(epochs).get_response()
    sizes = np.linalg.norm(stc.data, axis=0)
    assert not sizes[:60].any() and sizes[60] < 0.05 * sizes.max()


@pytest.mark.parametrize("kind", ["pulse", "blink"])
def test_an_artefact_is_named_and_stays_at_its_time(scene, kind):
    noise, cov, forward, field = scene
    times, points = noise.times, np.array([ch["loc"][:3] for ch in noise.info["chs"]])
    pattern, course = np.random.default_rng(0).standard_normal(32), 10.0 * (times == 0)
    if kind == "blink":
        away = points[:, None] - [[-0.03, 0.09, -0.01], [0.03, 0.09, -0.01]]
        pattern = np.sum(away @ [0, 0.5, 1] / np.linalg.norm(away, axis=2) ** 3, axis=1)
        course = 5 * bump(times, 0.22, 0.025)
    clean = added(noise, np.outer(field, 2 * bump(times, 0.06, 0.015))).average()
    dirty = clean.copy()
    dirty.data += np.outer(
        (pattern - pattern.mean()) / pattern.std() * field.std(), course
    )
    told = (
        r"signal at 0\.000 s"
        if kind == "pulse"
        else r"at 0\.2[12]\d s comes from the eyes"
    )
    with pytest.warns(RuntimeWarning, match=told):
        found = md.apply_kalman_em(dirty, forward, cov).crop(0.05, 0.07)
    expected = md.apply_kalman_em(clean, forward, cov).crop(0.05, 0.07)
    assert relative_error(found.data, expected.data) < 0.35


def test_a_pulse_in_the_baseline_is_not_taken_for_noise(scene):
    noise, cov, forward, field = scene
    times, sphere = noise.times, md.simulation.make_sphere()
    clean = added(noise, np.outer(field, 2 * bump(times, 0.1, 0.02))).average()
    dirty, pattern = clean.copy(), np.random.default_rng(0).standard_normal(32)
    dirty.data[:, 40] += 100 * field.std() * (pattern - pattern.mean())
    with pytest.warns(RuntimeWarning, match=r"signal at -0\.100 s"):
        found = md.apply_kalman_em(dirty, forward, cov).crop(0.05)
    expected = md.apply_kalman_em(clean, forward, cov).crop(0.05)
    assert relative_error(found.data, expected.data) < 0.35
    a, b = (md.fit_dipoles(x, cov, sphere, tmin=0)[0][0] for x in (dirty, clean))
    assert a.conf["depth"][0] == pytest.approx(b.conf["depth"][0], rel=0.2)


def test_the_most_frontal_sources_are_not_taken_for_eyes(info, forward):
    for row in np.argsort(forward["source_rr"] @ [0, -1, 0.5])[:4]:
        sim = simulate_evoked(
            forward, info, centers=forward["source_rr"][[row]], snr=4, rng=0
        )
        cov = mne.compute_covariance(sim.epochs, tmax=0)
        peak = (
            md.apply_kalman_em(sim.epochs.average(), forward, cov).data.max(1).argmax()
        )
        assert np.linalg.norm(forward["source_rr"][peak] - sim.centers) < 0.02


def test_the_recording_reference_is_a_good_channel(scene):
    noise, cov, forward, field = scene
    data = added(noise, np.outer(field, 2 * bump(noise.times, 0.1, 0.03))).get_data()
    info = mne.create_info(noise.ch_names, 200, "eeg").set_montage(noise.get_montage())
    epochs = mne.EpochsArray(data - data[:, [3]], info, tmin=-0.3, baseline=(None, 0))
    evoked = epochs.set_eeg_reference(projection=True).average()
    expected = md.apply_kalman_em(evoked.copy().apply_proj(), forward, cov).data
    assert_close(md.apply_kalman_em(evoked, forward, cov).data, expected, 1e-3)
    structured = md.compute_structured_covariance(epochs, tmax=0, model="kronecker")
    (dipole,), _ = md.fit_dipoles(
        evoked, structured, md.simulation.make_sphere(), tmin=0
    )
    assert np.linalg.norm(dipole.pos[0] - forward["source_rr"][40]) < 0.01
    evoked.data[4] = 0
    with pytest.raises(ValueError, match="flat in"):
        md.apply_kalman_em(evoked, forward, cov)


@pytest.mark.parametrize("nave", [1, 1000])
def test_a_wrong_nave_is_noticed(scene, nave):
    noise, cov, forward, field = scene
    right = added(
        noise, np.outer(field, bump(noise.times, 0.1, 0.03)), (None, 0)
    ).average()
    wrong, sphere = right.copy(), md.simulation.make_sphere()
    wrong.nave = nave
    a, b = (md.apply_kalman_em(x, forward, cov).data for x in (wrong, right))
    assert relative_error(a, b) < 0.2
    a, b = (md.fit_dipoles(x, cov, sphere, tmin=0)[0][0] for x in (wrong, right))
    assert a.amplitude.max() == pytest.approx(b.amplitude.max(), rel=0.1)
    assert a.conf["depth"][0] == pytest.approx(b.conf["depth"][0], rel=0.4)


def test_times_half_a_sample_off_the_grid(scene):
    noise, cov, forward, _ = scene
    epochs = mne.EpochsArray(noise.get_data()[..., :120], noise.info, tmin=-0.2975)
    assert len(epochs.times) != 120
    with pytest.raises(ValueError, match="tmin lies half a sample off"):
        md.KalmanEMInverse(forward, cov).fit(epochs)


@pytest.mark.parametrize("tmin, onset", [(0, 0), (-0.3, 0), (-0.3, 1.5)])
def test_a_steady_response_is_in_the_spectrum_and_is_significant(scene, tmin, onset):
    noise, cov, forward, field = scene
    course = 0.3 * np.sin(2 * np.pi * 40 * noise.times + 1)
    course += onset * bump(noise.times, 0.1, 0.03)
    epochs = added(noise, np.outer(field, course)).crop(tmin)
    inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(epochs)
    auto, whole, ongoing = (
        inverse.compute_source_psd(
            epochs, fmin=39, fmax=41, n_fft=60, response=each
        ).data
        for each in ("auto", True, False)
    )
    assert_close(auto, whole)
    assert whole[40] > 3 * ongoing[40]
    p = inverse.test_response(epochs, n_permutations=99, rng=0).data
    # Where a peak stands out more than the wave, only its times are given.
    assert p[40, 80 if onset else slice(None)].max() < 0.05
    assert np.mean(p.min(axis=1) < 0.05) < 1 / 3
