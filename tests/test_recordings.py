"""Every estimator on the forms that real recordings take."""

import pickle
import warnings

import mne
import numpy as np
import pytest
from helpers import relative_error
from studies import fit_all, results, small_study

import mne_dynamics as md

SITES = ["C3", "C4"]
NAMES = {"C3": "<b>C3</b>", "C4": "Cé₄ $x$", "EMG": "<script>μ</script>"}


def exported(suffix):
    def change(raw, folder):
        raw.export(folder / f"data{suffix}", verbose="error")
        read = mne.io.read_raw(folder / f"data{suffix}", verbose="error")
        return read.set_channel_types({"EMG": "emg"}, on_unit_change="ignore")

    return change


def saved(raw, folder):
    raw.save(folder / "data_raw.fif", fmt="single")
    return mne.io.read_raw(folder / "data_raw.fif")


def with_other_channels(raw, _):
    kinds = ["stim", "eog", "ref_meg", "misc", "eeg"]
    data = np.random.default_rng(0).random((5, raw.n_times))
    others = mne.io.RawArray(data, mne.create_info([*kinds[:4], "broken"], 200, kinds))
    raw.add_channels([others], force_update_info=True).info["bads"] = ["broken"]
    return raw


def cropped(raw, _):
    longer = np.pad(raw.get_data(), ((0, 0), (777, 0)), constant_values=1)
    return mne.io.RawArray(longer, raw.info).crop(777 / 200)


def with_bad_ends(raw, _):
    longer = np.pad(raw.get_data(), ((0, 0), (0, 300)), constant_values=np.nan)
    return mne.io.RawArray(longer, raw.info).set_annotations(
        mne.Annotations(40, 1.5, "BAD")
    )


def cleaned(raw, _):
    ica = mne.preprocessing.ICA(5, method="infomax", max_iter=20, rng=0)
    return ica.fit(raw, verbose="error").apply(raw, exclude=[4])


def projected(raw, _):
    return raw.add_proj(mne.compute_proj_raw(raw, n_eeg=1, n_grad=0, n_mag=0))


def joined(raw, _):
    return mne.concatenate_raws(
        [raw.copy().crop(0, 20, include_tmax=False), raw.crop(20)]
    )


# The same data in another form, and how closely the results must agree.
SAME = {
    "FIF, single precision, not preloaded": (saved, 1e-3),
    "EDF": (exported(".edf"), 0.02),
    "BDF": (exported(".bdf"), 1e-3),
    "BrainVision": (exported(".vhdr"), 1e-3),
    "EEGLAB": (exported(".set"), 1e-3),
    "cropped": (cropped, 1e-6),
    "cropped and dated": (lambda raw, _: cropped(raw, _).set_meas_date(1e9), 1e-6),
    "BAD span of NaN": (with_bad_ends, 1e-6),
    "bad, stim, EOG and reference channels": (with_other_channels, 1e-6),
    "reordered": (lambda raw, _: raw.reorder_channels(raw.ch_names[::-1]), 1e-6),
    "renamed": (lambda raw, _: raw.rename_channels(NAMES), 1e-4),
}
# Other data, which must give the same before and after projectors are applied.
OTHER = {
    "resampled": lambda raw, _: raw.resample(160),
    "concatenated": joined,
    "low-passed": lambda raw, _: raw.filter(None, 30),
    "average reference": lambda raw, _: raw.set_eeg_reference(),
    "reference projector": lambda raw, _: raw.set_eeg_reference(projection=True),
    "SSP": projected,
    "ICA-cleaned": cleaned,
}


@pytest.fixture(scope="module")
def expected():
    raw, forward, events = small_study()
    return results(fit_all(raw, forward, events, SITES), raw.ch_names[:-1])


def run(raw, renamed=False):
    original, forward, events = small_study()
    names, sites = original.ch_names[:-1], SITES
    if renamed:
        info = original.copy().rename_channels(NAMES).pick("eeg").info
        forward = md.simulation.make_forward(info, grade=1)
        names, sites = info["ch_names"], [NAMES[name] for name in SITES]
    events = events.copy()
    events[:, 0] = np.round(events[:, 0] * raw.info["sfreq"] / 200) + raw.first_samp
    before = pickle.dumps(
        (raw.get_data(), raw.info, raw.annotations.onset, raw.preload)
    )
    fits = fit_all(raw, forward, events, sites)
    assert (
        pickle.dumps((raw.get_data(), raw.info, raw.annotations.onset, raw.preload))
        == before
    )
    onsets = fits["emg"].events_[: len(events), 0]
    np.testing.assert_allclose(onsets, events[:, 0], atol=0.03 * raw.info["sfreq"])
    return fits, results(fits, names)


@pytest.mark.parametrize("form", SAME)
def test_same_data_same_results(form, expected, tmp_path):
    change, tol = SAME[form]
    fits, found = run(change(small_study()[0].copy(), tmp_path), form == "renamed")
    for name, values in found.items():
        assert relative_error(values, expected[name]) < tol, name
    if form == "renamed":
        report = mne.Report()
        for fitted in fits.values():
            md.add_to_report(report, fitted)
        page = "".join(report.html)
        assert "&lt;b&gt;C3" in page and "<b>C3" not in page and "<script>μ" not in page
        assert page.count("<img") == 11


@pytest.mark.parametrize("form", OTHER)
def test_other_forms(form, tmp_path):
    raw = OTHER[form](small_study()[0].copy(), tmp_path)
    fits, found = run(raw)
    assert all(np.isfinite(values).all() for values in found.values())
    assert abs(fits["mvar"].coef_).max() < 10
    assert fits["inverse"].explained_variance_ > 0.05
    if raw.info["projs"]:
        for name, values in run(raw.apply_proj())[1].items():
            assert relative_error(values, found[name]) < 1e-4, name


@pytest.mark.parametrize(
    "name",
    [
        "141027_cropped_90Hz_raw.fif",
        "neuromag122_test_file-raw.fif",
        "sample_audvis_trunc_raw_sss.fif",
        "somMDYO-18av.ds_raw.fif",
    ],
)
def test_meg_systems(data_dir, name):
    raw = mne.io.read_raw(data_dir / "meg_systems" / name, allow_maxshield="yes")
    if "122" in name:
        with pytest.raises(ValueError, match="flat in 'MEG 006'"):
            md.MVAR().fit(raw)
        raw.info["bads"] = ["MEG 006", "MEG 026", "MEG 027", "MEG 079"]
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.08)
    src = mne.setup_volume_source_space(pos=35, sphere=sphere, exclude=10)
    if raw.info["dev_head_t"] is None:
        raw.info["dev_head_t"] = md.simulation.make_info()["dev_head_t"]
    forward = mne.make_forward_solution(raw.info, None, src, sphere, eeg=False)
    with warnings.catch_warnings():
        # These recordings are a few seconds long, and the estimators say so.
        warnings.filterwarnings(
            "ignore", category=RuntimeWarning, module="mne_dynamics"
        )
        cov = md.compute_structured_covariance(raw, model="kronecker", picks="meg")
        stc = md.KalmanEMInverse(forward, cov).fit(raw).apply(raw)
        sobi = md.SOBI(10).fit(raw, "meg")
        mvar = md.MVAR(2, picks="meg", n_components=10).fit(raw)
        sliding = md.SlidingMVAR(
            1, window=raw.times[-1] / 2, step=0.1, picks="meg", n_components=5
        )
        paths = md.BlindIdentification(picks=[sobi.ch_names[k] for k in (0, 60)]).fit(
            raw
        )
        numbers = [
            stc.data,
            sobi.get_sources(raw).get_data(),
            mvar.connectivity("coh", freqs=[10]).get_data(),
            sliding.fit(raw).synchronization_,
            paths.transfer_function().get_data(),
        ]
    assert all(np.isfinite(values).all() for values in numbers)
    assert len(stc.times) == raw.n_times and stc.data.min() > 0
    assert cov.ch_names == sobi.ch_names == mvar.ch_names_
    assert set(raw.get_channel_types(cov.ch_names)) <= {"mag", "grad"}
    assert "sss" not in name or len(cov.groups_) == 69
    with pytest.raises(ValueError, match="matches no good channel|at least 100 Hz"):
        md.find_emg_events(raw)
