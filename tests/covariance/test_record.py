"""The files of this method."""

import numpy as np
import pandas as pd
import pytest
from kept import covariance as method
from kept.checks import check_kept, check_record

import mne_dynamics as md


@pytest.mark.parametrize("name", method.CASES)
def test_version_1(name, tmp_path):
    check_kept(method, name, tmp_path)


@pytest.mark.parametrize("name", method.CASES)
def test_record(name, tmp_path):
    check_record(method, name, tmp_path)


@pytest.fixture(scope="module")
def cov():
    return method.fit(model="spatial")


@pytest.mark.parametrize(
    "value",
    [
        b"text",
        np.ma.array([1, 2], mask=[0, 1]),
        np.array(["2020-01-01"], "M8[ns]"),
        pd.DataFrame(dict(age=[30, 40])),
    ],
)
def test_what_would_not_come_back_is_refused(cov, value, tmp_path):
    cov.save(tmp_path / "a.h5")
    noted = cov.copy()
    noted.note = value
    with pytest.raises(TypeError, match="cannot be saved"):
        noted.save(tmp_path / "a.h5", overwrite=True)
    assert not hasattr(md.read_structured_covariance(tmp_path / "a.h5"), "note")


@pytest.mark.parametrize("kind", [np.random.RandomState, np.random.SeedSequence])
def test_seeds_come_back(cov, kind, tmp_path):
    noted = cov.copy()
    noted.seed = kind(3)
    noted.save(tmp_path / "a.h5")
    seed = md.read_structured_covariance(tmp_path / "a.h5").seed
    assert type(seed) is kind
    draws = [np.random.default_rng(each).random() for each in (seed, kind(3))]
    assert draws[0] == draws[1]


def test_mistaken_names(cov, tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        cov.save(tmp_path)
    cov.to_covariance().save(tmp_path / "a-cov.fif")
    with pytest.raises(ValueError, match="MNE's own readers"):
        md.read_structured_covariance(tmp_path / "a-cov.fif")
