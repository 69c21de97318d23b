"""The shared reader, and its checks of a recording."""

import mne
import numpy as np
import pytest
from helpers import assert_close
from scipy import signal

import mne_dynamics as md
from mne_dynamics._data.band import find_edge
from mne_dynamics._data.montage import forward_faults, lead_field, source_channels
from mne_dynamics._data.segments import Segments
from mne_dynamics._data.series import Series
from mne_dynamics._data.whitening import make_whitener

# Every electrode is the anode of one pair, so the data alone hold all positions.
RING = "Fp1 F7 T7 P7 O1 O2 P8 T8 F8 Fp2 F4 C4 P4 Pz P3 C3 Cz Fz F3".split()
PAIRS = RING, [*RING[1:], RING[0]]


@pytest.fixture(scope="module")
def scene():
    info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    forward = md.simulation.make_forward(info, grade=2)
    truth = md.simulation.simulate_evoked(
        forward, info, n_patches=1, radius=0, snr=5, rng=0
    )
    epochs = truth.epochs
    plain = mne.create_info(epochs.ch_names, 100, "eeg")
    plain.set_montage(epochs.get_montage())
    # A common signal stands for the reference.
    data = epochs.get_data() + epochs.get_data()[::-1, :1]
    return mne.EpochsArray(data, plain, tmin=epochs.tmin), forward, truth


def bipolar(epochs, n_pairs=None, **options):
    anodes, cathodes = (names[:n_pairs] for names in PAIRS)
    result = mne.set_bipolar_reference(epochs, anodes, cathodes, **options)
    result.info["bads"] = [name for name in result.ch_names if "-" not in name]
    return result.apply_baseline()


def test_every_kind_is_read_alike(scene):
    epochs, names = scene[0], ["Cz", "Fp1"]
    expected, n = epochs.get_data(names), len(epochs.times)
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp=70)
    events = np.array([[70 + k * n, 0, 1] for k in range(len(epochs))])
    lazy = mne.Epochs(raw, events, tmin=0, tmax=(n - 1) / 100, baseline=None)
    for inst in (epochs, lazy):
        Segments(inst, names).get()[:] = 0
        assert np.array_equal(Segments(inst, names).get(3, 9), expected[..., 3:9])
    assert_close(Segments(epochs.average(), names).get()[0], expected.mean(axis=0))
    raw.annotations.append([1.7, 3.7], [0.5, 0], ["BAD", "EDGE"])
    segments = Segments(raw, names, window=slice(10, 400))
    assert segments.spans == [(10, 100), (150, 300), (300, 400)]
    assert segments.bad == [(100, 150)] and segments.runs == [0, 300]
    assert [segments.run(k) for k in (0, 299, 300)] == [0, 0, 1]
    assert np.array_equal(segments.get(n, 2 * n)[0], expected[1])


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("n_steps", [30, 100, 3000])
def test_rounding_does_not_restore_rank(scene, n_steps, filtered):
    epochs = scene[0].copy()
    step = epochs.get_data().std() / n_steps

    def rank(inst, **options):
        stored = inst.copy().apply_function(lambda x: np.round(x / step) * step)
        if filtered:
            stored.filter(None, 20, method="iir")
        stored.apply_baseline().set_eeg_reference(projection=True)
        cov = mne.compute_covariance(stored, tmax=0)
        return len(make_whitener(cov, stored.info, stored.ch_names, **options).matrix)

    assert rank(epochs) == 31
    epochs.info["bads"] = ["C3", "T8"]
    assert rank(epochs.interpolate_bads(origin=(0, 0, 0.04))) == 29
    assert n_steps > 100 or rank(epochs, rank="full") == 31


@pytest.mark.parametrize("unit", [1, 1e-13])
def test_rounding_of_few_channels(unit):
    data = np.random.default_rng(0).standard_normal((4, 3000))
    info, steps = mne.create_info(4, 100, "eeg"), np.c_[[0.1, 0.02, 0.05, 0.1]]

    def n_sources(x):
        return md.SOBI(lags=3).fit(mne.io.RawArray(unit * x, info)).n_components_

    data = signal.lfilter([1], [1, -0.5], data)
    referenced = data - data.mean(axis=0)
    assert n_sources(np.round(referenced / steps) * steps) == 3
    assert n_sources(np.round(data / steps) * steps) == 4
    # Neither noise of the same size nor a discrete signal is rounding.
    assert n_sources(referenced + steps / 12**0.5 * data[:, ::-1]) == 4
    assert n_sources(np.vstack([data[:3], data[3] > 2])) == 4


@pytest.mark.parametrize("how", ["anodes", "kept", "names", "locations"])
def test_bipolar_dipoles(scene, how):
    epochs, _, truth = scene
    data = bipolar(
        epochs, None if how in ("anodes", "names") else -1, drop_refs=how != "kept"
    )
    for ch in data.info["chs"]:
        if how == "names":
            ch["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_EEG
        elif how == "locations" and "-" in ch["ch_name"]:
            cathode = epochs.ch_names.index(ch["ch_name"].split("-")[1])
            ch["loc"][3:6] = epochs.info["chs"][cathode]["loc"][:3]
    cov = md.compute_structured_covariance(data, tmax=0, model="spatial")
    (dipole,), _ = md.fit_dipoles(
        data.average(), cov, md.simulation.make_sphere(), tmin=0
    )
    assert np.linalg.norm(dipole.pos[0] - truth.centers) < 0.005


def test_bipolar_lead_field(scene):
    epochs, forward, _ = scene
    data = bipolar(epochs, 5)
    cov = mne.make_ad_hoc_cov(data.info)
    names = source_channels(data.info, cov, forward)
    gain = dict(zip(forward.ch_names, forward["sol"]["data"], strict=True))
    assert names == ["Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "O1-O2"]
    assert np.array_equal(lead_field(forward, names)[1], gain["F7"] - gain["T7"])
    own = md.simulation.make_forward(data.info, grade=1)
    with pytest.raises(ValueError, match="bipolar channels 'O1-O2' are not both"):
        lead_field(own, names)
    data.info["bads"] = []
    with pytest.raises(ValueError, match="mixes bipolar"):
        source_channels(data.info, mne.make_ad_hoc_cov(data.info), forward)


def test_bipolar_inverse(scene):
    epochs, forward, truth = scene
    data = bipolar(epochs, -1)
    inverse = md.KalmanEMInverse(forward, mne.compute_covariance(data, tmax=0)).fit(
        data
    )
    scores = md.simulation.score_localization(inverse.get_response(), forward, truth)
    assert scores["peak_error"] < 0.005


def test_common_reference_in_the_names_is_not_bipolar(scene):
    info = scene[0].copy().rename_channels(lambda name: f"{name}-Cz").info
    with pytest.raises(ValueError, match="needs an average reference"):
        source_channels(info, mne.make_ad_hoc_cov(info))


@pytest.mark.parametrize(
    "fit", [md.MVAR(1).fit, md.SOBI().fit, md.compute_structured_covariance]
)
def test_complex_data(scene, fit):
    with pytest.raises(ValueError, match="complex.* Hilbert"):
        fit(scene[0].copy().apply_hilbert())


def test_current_source_density(scene):
    epochs = scene[0]
    csd = mne.preprocessing.compute_current_source_density(epochs.average())
    with pytest.raises(ValueError, match="current source density"):
        md.fit_dipoles(
            csd, mne.make_ad_hoc_cov(epochs.info), md.simulation.make_sphere()
        )


@pytest.mark.parametrize("applied", [False, True])
@pytest.mark.parametrize(
    "fit", [md.MVAR(1).fit, md.SOBI().fit, md.compute_structured_covariance]
)
def test_projector_that_empties_a_channel(scene, fit, applied):
    epochs = scene[0].copy().set_channel_types({"Fp1": "ecog", "Fp2": "ecog"})
    epochs.set_eeg_reference(projection=True, ch_type="eeg").pick(["Cz", "Fp1", "Fp2"])
    with pytest.raises(ValueError, match="projectors .* leave nothing of 'Cz'"):
        fit(epochs.apply_proj(verbose="error") if applied else epochs)


def test_forward_for_other_sensors(info, forward):
    def faults(kind, shift):
        moved = info.copy()
        if kind == "meg":
            moved["dev_head_t"]["trans"][2, 3] += shift
        for row in mne.pick_types(info, eeg=kind == "eeg"):
            moved["chs"][row]["loc"][2] += shift
        return " ".join(forward_faults(moved, forward, info.ch_names))

    assert not faults("meg", 0.002) + faults("eeg", 0.005) + faults("eeg", np.nan)
    assert "head position (dev_head_t): its sensors lie 20 mm" in faults("meg", 0.02)
    assert "coordinate frame: its sensors lie 40 mm" in faults("eeg", 0.04)
    in_mri = forward.copy()
    in_mri["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_MRI
    in_mri["mri_head_t"]["trans"][:3, 3] = 0, 0.03, 0.04
    (fault,) = forward_faults(info, in_mri, info.ch_names)
    assert "MRI coordinate frame, so positions lie 50 mm" in fault


def test_inverse_names_a_forward_for_other_sensors(scene):
    _, forward, truth = scene
    own = truth.epochs.average()
    moved = own.copy()
    moved.info = md.simulation.misplace_head(own.info, distance=0.02, angle=0, rng=0)
    cov = mne.compute_covariance(truth.epochs, tmax=0)
    with pytest.warns(RuntimeWarning, match="sensors lie 20 mm"):
        md.apply_kalman_em(moved, forward, cov)
    other = moved.copy()
    other.comment = "moved"
    with pytest.warns(RuntimeWarning, match="sensors lie 20 mm"):
        md.KalmanEMInverse(forward, cov).fit([own, other])
    inverse = md.KalmanEMInverse(forward, cov).fit(own)
    with pytest.warns(RuntimeWarning, match="sensors lie 20 mm"):
        inverse.apply(moved)
    with pytest.warns(RuntimeWarning, match=" 1: The forward .* lie 20 mm") as told:
        md.GroupInverse(forward, cov).fit([own, moved])
    assert len(told) == 1


@pytest.mark.parametrize("lowpass", [None, 0.05, 0.15, 0.3])
def test_band(lowpass):
    white = np.random.default_rng(0).standard_normal((3, 4000))
    # A sharp rhythm on a steep spectrum is no filter.
    data = 1e-13 * signal.lfilter([1], [1, -1.96 * np.cos(0.2), 0.98**2], white)
    data = mne.filter.filter_data(data, 1, None, lowpass, h_trans_bandwidth=0.03)
    raw = mne.io.RawArray(data, mne.create_info(3, 100, "mag"))
    expected = pytest.approx(lowpass + 0.02, abs=0.02) if lowpass else 0.5
    assert Series(raw, raw.ch_names).edge() == expected
    assert find_edge(data.T.reshape(10, -1, 3)) == expected
