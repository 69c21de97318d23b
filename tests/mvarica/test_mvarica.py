"""MVARICA against known coupled sources, and as an ICA."""

import pickle

import mne
import numpy as np
import pytest
from helpers import assert_close
from kept import mvarica as method
from kept.checks import check_record
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import mne_dynamics as md


@pytest.fixture(scope="module")
def network():
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=100)
    forward = md.simulation.make_forward(info, grade=2)
    return md.simulation.simulate_network(forward, info, duration=60, rng=5)


@pytest.fixture(scope="module")
def ica(network):
    return md.MVARICA(4, rng=0).fit(network.raw)


def likeness(ica, network):
    found = ica.get_sources(network.raw).get_data()
    return abs(np.corrcoef(network.sources.get_data(), found)[:4, 4:])


def test_recovers_sources_and_links(ica, network):
    alike = likeness(ica, network)
    assert alike.max(axis=1).min() > 0.97
    assert likeness(md.SOBI(4).fit(network.raw), network).max(axis=1).min() < 0.9
    sources, rows = ica.get_sources(network.raw), np.ix_(*[alike.argmax(axis=1)] * 2)
    assert_close(sources.get_data().std(axis=1), np.ones(4))
    assert_close(ica.mvar_.coef_, md.MVAR().fit(sources).coef_)
    pvalues = ica.mvar_.test_links(sources, time_reversed=True).get_data("dense")
    assert np.all(pvalues[rows][network.links] < 0.01)
    found = ica.mvar_.granger_causality().get_data("dense")[rows]
    np.testing.assert_array_equal(found > 0.05, network.links)


def test_epochs_and_bad_spans(network):
    epochs = mne.make_fixed_length_epochs(network.raw, 1)
    broken = network.raw.copy().set_annotations(mne.Annotations(10, 1, "BAD"))
    broken[:, 1010:1020] = np.nan
    for inst in (epochs, broken):
        ica = md.MVARICA(4, order=3, rng=0).fit(inst)
        assert likeness(ica, network).max(axis=1).min() > 0.97


def test_seed_units_and_order(ica, network):
    raw = network.raw
    np.testing.assert_array_equal(
        clone(ica).fit(raw).unmixing_matrix_, ica.unmixing_matrix_
    )
    other = mne.io.RawArray(1e-7 * raw.get_data(), raw.info).reorder_channels(
        raw.ch_names[::-1]
    )
    found = md.MVARICA(4, rng=1).fit(other).get_sources(other).get_data()
    assert_close(found, ica.get_sources(raw).get_data(), 1e-4)


def test_is_an_ica(ica, network, tmp_path):
    raw = network.raw
    assert_close(ica.apply(raw.copy()).get_data(), raw.get_data())
    ica.save(tmp_path / "a-ica.fif")
    for copy in (
        mne.preprocessing.read_ica(tmp_path / "a-ica.fif"),
        pickle.loads(pickle.dumps(ica)),
    ):
        assert_close(copy.get_sources(raw).get_data(), ica.get_sources(raw).get_data())
    report = md.add_to_report(mne.Report(), ica)
    assert len(report) == 4 and "MVARICA" in ica._repr_html_()


def test_record(tmp_path):
    check_record(method, "coupled", tmp_path)


def test_doubts_and_bad_input(ica, network):
    with pytest.warns(RuntimeWarning, match="look Gaussian"):
        md.MVARICA(order=2, tol=1e-3, rng=0).fit(
            md.simulation.simulate_chain(20, rng=0)[0]
        )
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        md.MVARICA(4, max_iter=1, rng=0).fit(network.raw)
    with pytest.raises(NotFittedError):
        md.MVARICA().save("never.h5")
    copy = ica.copy().set_params(order=5000)
    with pytest.raises(ValueError, match="too short"):
        copy.fit(network.raw)
    np.testing.assert_array_equal(copy.unmixing_matrix_, ica.unmixing_matrix_)


def test_excluded_sources_stay_in_the_model(info, forward):
    raw = md.simulation.simulate_network(forward, info, duration=30, rng=0).raw
    ica = md.MVARICA(4, order=5, rng=0).fit(raw, "eeg")
    before = ica.mvar_.get_residual(ica.get_sources(raw)).get_data()
    ica.exclude = [3]
    sources = ica.get_sources(raw)
    assert sources.info["bads"] == ["ICA003"] and "excluded: 3" in repr(ica)
    np.testing.assert_array_equal(ica.mvar_.get_residual(sources).get_data(), before)
