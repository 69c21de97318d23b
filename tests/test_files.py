"""Saved files: round trips, files of earlier releases, and damage."""

import re
import subprocess
import sys
from datetime import date
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import h5io
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close
from kept import FILES, LATER, quietly
from kept.checks import check_kept
from kept.mvar import recording, with_sss
from studies import fit_all, results, small_study

import mne_dynamics as md

READERS = dict(
    cov=md.read_structured_covariance,
    inverse=md.read_kalman_em,
    emg=md.read_emg_detector,
    mvar=md.read_mvar,
    sliding=md.read_sliding_mvar,
    sobi=md.read_sobi,
    paths=md.read_blind_identification,
)


@pytest.fixture(scope="module")
def fits():
    return fit_all(*small_study(), ["C3", "C4"])


def read_all(folder):
    return {name: read(folder / f"{name}.h5") for name, read in READERS.items()}


def test_round_trip(fits, tmp_path):
    for name, fitted in fits.items():
        fitted.save(tmp_path / f"{name}.h5")
    copies, names = read_all(tmp_path), fits["cov"].ch_names
    expected = results(fits, names)
    for name, values in results(copies, names).items():
        assert_close(values, expected[name], 1e-12)
        assert repr(copies[name]) == repr(fits[name])
        assert vars(copies[name]).keys() == vars(fits[name]).keys()


def test_kept_study(fits):
    kept = read_all(FILES / "v1")
    with np.load(FILES / "v1" / "results.npz") as expected:
        for name, values in results(kept, kept["cov"].ch_names).items():
            assert_close(values, expected[name])
            assert vars(kept[name]).keys() >= vars(fits[name]).keys()
    raw = small_study()[0].copy().crop(0, 2).set_eeg_reference(projection=True)
    assert kept["inverse"].apply(raw).data.all()
    report = mne.Report()
    for fitted in kept.values():
        md.add_to_report(report, fitted)


@pytest.mark.parametrize(
    "version, module", [(v, module) for v in LATER for module in LATER[v]]
)
def test_later_versions(version, module, tmp_path):
    method = import_module(f"kept.{module}")
    paths = sorted((FILES / f"v{version}" / module).glob("*.h5"))
    assert paths
    for path in paths:
        assert h5io.read_hdf5(path, "mne_dynamics")["version"] == version
        (folder := tmp_path / path.stem).mkdir()
        check_kept(method, path.stem, folder, f"v{version}")


def test_files_that_cannot_be_read(fits, tmp_path):
    path = tmp_path / "model.h5"
    with pytest.raises(FileNotFoundError, match="no file"):
        md.read_mvar(path)
    fits["mvar"].save(path)
    with pytest.raises(ValueError, match="holds a MVAR, not a SOBI"):
        md.read_sobi(path)
    whole, content = path.read_bytes(), h5io.read_hdf5(path, "mne_dynamics")
    h5io.write_hdf5(path, content | dict(version=99), True, title="mne_dynamics")
    with pytest.raises(ValueError, match="format version 99.*Upgrade"):
        md.read_mvar(path)
    h5io.write_hdf5(path, dict(a=1), True)
    for damaged in (path.read_bytes(), whole[: len(whole) // 2], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged, or was not written"):
            md.read_mvar(path)


def test_existing_file_survives(fits, tmp_path, monkeypatch):
    path = tmp_path / "model.h5"
    path.write_text("precious")

    def fail(name, _):
        name.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(Path, "write_bytes", fail)
    for fitted in fits.values():
        with pytest.raises(FileExistsError, match="overwrite=True"):
            fitted.save(path)
        with pytest.raises(OSError, match="disk full"):
            fitted.save(path, overwrite=True)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX limits.")
def test_full_disk(fits, tmp_path):
    import resource

    fits["inverse"].save(path := tmp_path / "model.h5")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (100, len(before) // 2, len(before) - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match="too large"):
                fits["inverse"].save(path, overwrite=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_locked_file(fits, tmp_path):
    fcntl = pytest.importorskip("fcntl")
    fits["mvar"].save(path := tmp_path / "model.h5")
    with path.open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="is locked. Close it"):
            md.read_mvar(path)
    assert md.read_mvar(path).ch_names_ == fits["mvar"].ch_names_


def test_header_is_not_believed(fits, tmp_path):
    path = tmp_path / "model.h5"
    fits["sliding"].save(path)
    messages = {FILES / "v1" / "sliding.h5": "holds a SlidingMVAR", path: "damaged"}
    for source, message in messages.items():
        content = h5io.read_hdf5(source, "mne_dynamics") | dict(kind="MVAR")
        h5io.write_hdf5(path.with_name("false.h5"), content, True, title="mne_dynamics")
        with pytest.raises(ValueError, match=message):
            md.read_mvar(path.with_name("false.h5"))


def test_documented_reading_with_h5py(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits["mvar"].save("model.h5")
    fits["inverse"].save("inverse.h5")
    page = (FILES.parents[1] / "doc" / "files.rst").read_text("utf-8")
    code, found = re.search(r"code-block:: python\n((?:\n|   .*\n)+)", page)[1], {}
    exec(re.sub("(?m)^   ", "", code), found)
    assert np.array_equal(found["coefficients"], fits["mvar"].coef_)
    assert list(found["channels"]) == fits["mvar"].ch_names_
    response = fits["inverse"].get_response(pick_ori="vector").data
    assert_close(found["currents"].reshape(response.shape), response, 1e-5)


def test_info_comes_back_whole(tmp_path):
    model = with_sss()
    model.info_["subject_info"] = dict(his_id="ü", birthday=date(1990, 1, 2))
    model.info_["bads"] = ["E1"]
    model.save(tmp_path / "model.h5")
    info = md.read_mvar(tmp_path / "model.h5").info_
    assert mne.utils.object_diff(info, model.info_) == ""


def test_version_1_sss_record_can_be_written_as_fif(tmp_path):
    raw = md.read_mvar(FILES / "v1" / "mvar" / "sss.h5").simulate(1.0, rng=0)
    raw.save(tmp_path / "a_raw.fif")
    (step,) = mne.io.read_info(tmp_path / "a_raw.fif")["proc_history"]
    assert step["max_info"]["sss_info"]["in_order"] == 8


@pytest.mark.parametrize(
    "name", ["sample_audvis_trunc_raw_sss.fif", "somMDYO-18av.ds_raw.fif"]
)
def test_real_infos(data_dir, name, tmp_path):
    with quietly():
        raw = mne.io.read_raw(data_dir / "meg_systems" / name)
        model = md.MVAR(1, n_components=3, picks="meg").fit(raw)
    model.save(tmp_path / "model.h5")
    info = md.read_mvar(tmp_path / "model.h5").info_
    assert mne.utils.object_diff(info, model.info_) == ""


@pytest.mark.parametrize(
    "picks",
    [
        pd.Index(["E2", "E0"]),
        pd.Series([2, 0]),
        np.array(["E2", "E0"], object),
        [np.str_("E2"), "E0"],
        np.array([2, 0]),
        range(2, -1, -2),
        slice(None, None, -2),
    ],
)
def test_any_setting(picks, tmp_path):
    model = md.MVAR(np.int8(2), picks=picks, ridge=Fraction(1, 8)).fit(recording())
    model.save(tmp_path / "model.h5")
    again = md.read_mvar(tmp_path / "model.h5")
    assert again.subtract_evoked is False
    assert np.array_equal(again.fit(recording()).coef_, model.coef_)


def test_covariance_made_from_a_plain_one(noise_cov, tmp_path):
    md.StructuredNoiseCovariance(noise_cov).save(tmp_path / "cov.h5")
    again = md.read_structured_covariance(tmp_path / "cov.h5")
    assert np.array_equal(again.data, noise_cov.data)


@pytest.mark.parametrize("n_components", [1, np.int64(1), 1.0, 0.01, np.int64(2)])
def test_any_sobi_as_fif(n_components, tmp_path):
    sobi = md.SOBI(n_components, tol=np.float32(1e-6)).fit(recording())
    sobi.save(tmp_path / "a-ica.fif")
    ica = mne.preprocessing.read_ica(tmp_path / "a-ica.fif")
    assert_close(ica.get_components(), sobi.get_components())


@pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX permissions.")
@pytest.mark.parametrize("ending", [".h5", "-ica.fif", "-ica.fif.gz"])
def test_long_names_links_and_permissions(fits, ending, tmp_path):
    path, link = tmp_path / ending.rjust(255, "a"), tmp_path / f"link{ending}"
    fits["sobi"].save(path)
    path.chmod(0o640)
    link.symlink_to(path)
    fits["sobi"].save(link, overwrite=True)
    assert path.stat().st_mode & 0o777 == 0o640 and link.is_symlink()
    assert set(tmp_path.iterdir()) == {path, link}
    read = md.read_sobi if ending == ".h5" else mne.preprocessing.read_ica
    assert_close(read(path).get_components(), fits["sobi"].get_components())


def test_read_in_a_new_process(fits, tmp_path):
    fits["inverse"].save(tmp_path / "a.h5")
    code = (
        "import sys, numpy, mne_dynamics as md; "
        "numpy.save(sys.argv[2], md.read_kalman_em(sys.argv[1]).get_response().data)"
    )
    paths = tmp_path / "a.h5", tmp_path / "a.npy"
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
    assert_close(np.load(paths[1]), fits["inverse"].get_response().data, 1e-10)
