"""What holds for the whole public interface."""

import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import joblib
import mne
import numpy as np
import pytest
from helpers import assert_close
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from studies import fit_all, results, small_study

import mne_dynamics as md
from mne_dynamics.simulation import simulate_chain

PUBLIC = {
    name: getattr(module, name)
    for module in (md, md.simulation, md.datasets)
    for name in module.__all__
    if name not in ("simulation", "datasets")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_documented(name):
    page = (Path(__file__).parents[1] / "doc" / "api.rst").read_text()
    assert re.search(rf"^ +{name}$", page, re.MULTILINE)
    value = PUBLIC[name]
    members = vars(value).items() if inspect.isclass(value) else ()
    methods = [m for key, m in members if inspect.isfunction(m) and key[0] != "_"]
    # Users get a stream from make_stream, so its constructor is not for them.
    for function in methods if name == "KalmanStream" else (value, *methods):
        entries = re.findall(
            r"^(\w[\w, ]*?)(?: : .*)?\n {4}", inspect.getdoc(function), re.M
        )
        documented = {part for entry in entries for part in entry.split(", ")}
        assert set(inspect.signature(function).parameters) - {"self"} <= documented


def test_estimator_conventions():
    fits = fit_all(*small_study(), ["C3", "C4"])
    names = fits["cov"].ch_names
    expected = results(fits, names)
    for name, values in results(pickle.loads(pickle.dumps(fits)), names).items():
        assert_close(values, expected[name], 1e-12)
    del fits["cov"]
    for fitted in fits.values():
        fresh = clone(fitted)
        assert fresh.get_params().keys() == fitted.get_params().keys()
        assert repr(fresh) != repr(fitted) and "<table" in fresh._repr_html_()
        with pytest.raises(NotFittedError, match="Call fit first"):
            md.add_to_report(mne.Report(), fresh)
        with pytest.raises(TypeError, match="got str"):
            fresh.fit("data_raw.fif")


def test_heavy_packages_load_on_use():
    heavy = {"matplotlib.pyplot", "mne_connectivity", "distributed"}
    code = f"import sys, mne_dynamics; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_verbose(capsys):
    raw = simulate_chain(5, rng=0)[0]
    md.MVAR(2).fit(raw)
    assert not capsys.readouterr().out
    md.MVAR(2, verbose=True).fit(raw)
    assert "Order 2 for 4 channels" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_cluster():
    distributed = pytest.importorskip("distributed")
    raws = [simulate_chain(20, rng=seed)[0] for seed in range(4)]

    def study(n_jobs):
        models = joblib.Parallel(n_jobs)(
            joblib.delayed(md.MVAR().fit)(raw) for raw in raws
        )
        links = models[0].test_links(raws[0], n_surrogates=240, rng=0, n_jobs=n_jobs)
        return np.array([model.coef_ for model in models]), links.get_data()

    options = dict(
        threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = study(-1)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2 and sum(done.values()) >= 2
    for parallel, serial in zip(found, study(1), strict=True):
        assert_close(parallel, serial, 1e-12)
