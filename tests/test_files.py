"""Saved files: round trips, files of earlier releases, and damage."""

from pathlib import Path

import h5io
import mne
import numpy as np
import pytest
from helpers import assert_close
from studies import fit_all, results, small_study

import mne_dynamics as md
from mne_dynamics._shared.storage import FORMAT_VERSION

FILES = Path(__file__).parent / "files"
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


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_kept_files(fits, version):
    """Never rewrite these files. A new format version adds a folder."""
    kept = read_all(FILES / f"v{version}")
    with np.load(FILES / f"v{version}" / "results.npz") as expected:
        for name, values in results(kept, kept["cov"].ch_names).items():
            assert_close(values, expected[name])
            assert vars(kept[name]).keys() >= vars(fits[name]).keys()
    raw = small_study()[0].copy().crop(0, 2).set_eeg_reference(projection=True)
    assert kept["inverse"].apply(raw).data.all()
    report = mne.Report()
    for fitted in kept.values():
        md.add_to_report(report, fitted)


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

    def fail(name, *_, **__):
        Path(name).write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(h5io, "write_hdf5", fail)
    for fitted in fits.values():
        with pytest.raises(FileExistsError, match="overwrite=True"):
            fitted.save(path)
        with pytest.raises(OSError, match="disk full"):
            fitted.save(path, overwrite=True)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]
