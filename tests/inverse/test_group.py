"""GroupInverse: one prior, sizes that can be compared, and tests over people."""

import pickle
import shutil

import joblib
import mne
import numpy as np
import pytest
from helpers import around, assert_close, bump, relative_error
from kept import group as method
from kept.checks import check_record
from scipy.spatial.distance import cdist
from scipy.stats import binom
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import mne_dynamics as md
from mne_dynamics.inverse._study import inference
from mne_dynamics.inverse._study.template import make_template, template_rows
from mne_dynamics.simulation import make_forward, make_info, simulate_evoked

SOURCE, FEW = 40, np.arange(12) < 6


def average(noise, signal, count, name, rng):
    weights = rng.standard_normal(len(noise)) / np.sqrt(len(noise) * count)
    data = signal + np.tensordot(weights, noise.get_data(copy=False), 1)
    return mne.EvokedArray(
        data, noise.info, noise.tmin, name, count, baseline=(None, 0)
    )


@pytest.fixture(scope="module")
def study(forward, info):
    """Fit 12 people, half with a quarter of the trials. b is 1.5 times a."""
    noise = simulate_evoked(forward, info, snr=0, n_trials=200, rng=0).epochs
    field = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, SOURCE]
    signal = np.outer(field, bump(noise.times, 0.15, 0.03))
    signal *= 0.3 * noise.get_data("eeg").std() / signal[-16:].std(axis=0).max()
    rng = np.random.default_rng(0)
    people = [
        [
            average(noise, size * signal, n, name, rng)
            for name, size in dict(a=1, b=1.5).items()
        ]
        for n in np.where(FEW, 50, 200)
    ]
    people[3].reverse()
    people[4] = [evoked.drop_channels(["Cz"]) for evoked in people[4]]
    cov = mne.compute_covariance(noise, tmax=0)
    return people, md.GroupInverse(forward, cov).fit(people)


def test_the_source_is_found(study, forward):
    group = study[1]
    source, time = group.get_response("a").get_peak(vert_as_index=True)
    assert source == SOURCE and time == pytest.approx(0.15, abs=0.011)
    dipoles, regions = group.find_sources("b")
    assert_close(dipoles.pos[0], forward["source_rr"][SOURCE])
    assert regions.data[:, 0].argmax() == SOURCE and dipoles.gof[0] > 50
    image = group.plot_response("b").axes[0].images[0].get_array()
    assert image.max() == pytest.approx(1e9 * group.get_response("b").data.max())
    title = group.plot_response({"b": 1, "a": -0.5}).subfigs[0].get_suptitle()
    assert title == "b − 0.5 × a"
    each = [
        stc.data for stc in group.get_responses({"b": 1, "a": -1}, pick_ori="normal")
    ]
    a, b = (group.get_response(name, pick_ori="normal").data for name in "ab")
    assert_close(np.mean(each, axis=0), b - a)


def test_amplitudes_do_not_follow_the_number_of_trials(study, forward):
    group, label = study[1], around(forward, forward["source_rr"][SOURCE])
    table = group.to_data_frame(label, 0.13, 0.17)
    assert list(table) == ["subject", "condition", "nave", "amplitude", *"xyz"]
    by_count, by_name = (
        table.groupby(key)["amplitude"].mean() for key in ("nave", "condition")
    )
    assert by_count[50] / by_count[200] == pytest.approx(1, abs=0.1)
    assert by_name["b"] / by_name["a"] == pytest.approx(1.5, abs=0.15)
    stc = group.get_responses("b", pick_ori="vector", label=label)[3].crop(0.13, 0.17)
    assert_close(table.loc[7, list("xyz")].to_numpy(float), stc.data.sum(0).mean(1))
    both = group.to_data_frame([label, label.lh], 0.13, 0.17)
    assert len(both) == 48 and both["label"].nunique() == 2


def test_effects_are_significant_near_the_source(study, forward):
    group = study[1]
    p = group.test_response({"b": 1, "a": -1}, rng=0)
    assert p.data[SOURCE, 35] < 0.01 and np.all(p.copy().crop(None, -0.01).data == 1)
    found = forward["source_rr"][p.data.min(axis=1) < 0.05]
    assert cdist(found, forward["source_rr"][[SOURCE]]).max() < 0.04
    assert group.test_response("a", between=FEW, rng=0).data.min() > 0.05
    unlike = [[e.copy() for e in person] for person in study[0]]
    for evoked in sum(unlike[:6], []):
        evoked.data *= 2
    p = clone(group).fit(unlike).test_response("b", between=FEW, rng=0)
    assert p.data[SOURCE, 35] < 0.05


@pytest.mark.parametrize("fault", ["noisier", "nave"])
def test_sizes_do_not_follow_the_level_of_noise(study, forward, fault):
    people, group = pickle.loads(pickle.dumps(study[0])), study[1]
    covs = [group.noise_cov.copy() for _ in people]
    if fault == "nave":
        people[-1][0].nave = 1
    else:
        # The same averages, said to be of more and noisier trials.
        for person, cov in zip(people[:6], covs, strict=False):
            cov["data"] = 4 * cov.data
            for evoked in person:
                evoked.nave *= 4
    other = md.GroupInverse(forward, covs).fit(people)
    label = around(forward, forward["source_rr"][SOURCE])
    a, b = (x.to_data_frame(label, 0.13, 0.17)["amplitude"] for x in (other, group))
    assert np.allclose(a / b, 1, atol=0.1)
    assert other.test_response("a", between=FEW, rng=0).data.min() > 0.05


def test_family_wise_error(monkeypatch):
    # Without the last step, which only raises p-values, the rate must be about exact.
    monkeypatch.setattr(inference, "has_current", lambda sizes: np.True_)
    info = make_info(meg=None, eeg="biosemi16", sfreq=30)
    forward, rng = make_forward(info, grade=1), np.random.default_rng(0)
    noise = simulate_evoked(forward, info, snr=0, n_trials=200, rng=0).epochs
    few, signal = (
        np.arange(12) < 4,
        np.outer(forward["sol"]["data"][:, 50], bump(noise.times, 0.2, 0.05)),
    )
    signal *= 0.2 * noise.get_data().std() / signal.std()

    def draw():
        return [
            [average(noise, signal, n, name, rng) for name in "ab"]
            for n in np.where(few, 25, 100)
        ]

    cov, smallest = mne.compute_covariance(noise, tmax=0), []
    group = md.GroupInverse(forward, cov).fit(draw())
    fit, first = (
        group._study.response(0).filter,
        md.KalmanEMInverse(forward, cov, tol=1),
    )
    whitener = first.fit(draw()[0])._model().whitener
    for seed in range(150):
        # New people under the one prior, which is far quicker than a new fit.
        data = np.array(
            [[e.get_data(whitener.names).T for e in person] for person in draw()]
        )
        group._study.scores[:] = map(
            fit.score, fit.frame.analyze(data @ whitener.matrix.T)
        )
        tests = dict(contrast={"a": 1, "b": -1}), dict(contrast="a", between=few)
        smallest.append(
            [
                group.test_response(n_permutations=99, rng=seed, **t).data.min()
                for t in tests
            ]
        )
    for level in (0.05, 0.25):
        counts = np.sum(np.array(smallest) <= level + 1e-9, axis=0)
        assert counts.max() <= binom.ppf(0.995, 150, level)
    assert counts.min() >= binom.ppf(0.005, 150, 0.25)


def test_order_units_and_jobs(study, forward):
    people, cov = study[0][:4], study[1].noise_cov
    before = pickle.dumps(people)
    expected = md.GroupInverse(forward, cov).fit(people).get_responses("a")[1].data
    assert pickle.dumps(people) == before
    scaled, cov = pickle.loads(before)[::-1], cov.copy()
    for evoked in sum(scaled, []):
        evoked.data *= 1e6
    cov["data"] = 1e12 * cov.data
    group = md.GroupInverse([forward] * 4, [cov] * 4, n_jobs=2).fit(iter(scaled))
    assert relative_error(group.get_responses("a")[2].data, 1e6 * expected) < 1e-3


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_people_spread_over_dask(study, forward):
    distributed = pytest.importorskip("distributed")
    people, cov = study[0][:4], study[1].noise_cov
    expected = md.GroupInverse(forward, cov).fit(people).get_responses("a")[1].data
    # A free port, as another test may hold the usual one.
    options = dict(dashboard_address="127.0.0.1:0")
    with (
        distributed.Client(n_workers=2, processes=False, **options),
        joblib.parallel_config(backend="dask"),
    ):
        group = md.GroupInverse(forward, cov, n_jobs=-1).fit(people)
    assert relative_error(group.get_responses("a")[1].data, expected) < 1e-6


def test_epochs_and_missing_sources(forward, info):
    options = dict(
        centers=forward["source_rr"][[SOURCE]],
        latencies=[0.1],
        radius=0,
        snr=2,
        n_trials=15,
    )
    sims = [simulate_evoked(forward, info, rng=seed, **options) for seed in range(3)]
    people = [mne.Epochs(sim.raw, sim.events, tmin=-0.2, tmax=0.4) for sim in sims]
    kept = mne.SourceEstimate(
        np.ones((319, 1)), [np.arange(5, 162), np.arange(162)], 0, 1
    )
    fewer = mne.forward.restrict_forward_to_stc(forward, kept)
    covs = [mne.compute_covariance(sim.epochs, tmax=0) for sim in sims]
    group = md.GroupInverse([fewer, forward, forward], covs).fit(people)
    each = np.array([stc.data for stc in group.get_responses(pick_ori="vector")])
    mean = group.get_response(pick_ori="vector").data
    assert not each[0, :5].any() and not people[0].preload
    assert_close(mean[:5], each[1:, :5].mean(axis=0))
    assert_close(mean[5:], each[:, 5:].mean(axis=0))
    assert group.get_response().get_peak(vert_as_index=True)[0] == SOURCE


def test_morphed_sources_are_those_that_mne_maps_back(data_dir, tmp_path):
    for name in ("fsaverage5", "sample_ecog"):
        source = data_dir / "subjects" / name / "surf"
        shutil.copytree(source, tmp_path / name / "surf", copy_function=shutil.copyfile)
    src = mne.setup_source_space("fsaverage5", "ico2", "white", tmp_path, False)
    with mne.use_log_level("error"):
        other = mne.morph_source_spaces(src, "sample_ecog", subjects_dir=tmp_path)
    rows = template_rows(other, make_template(src, []), True)
    stc = mne.SourceEstimate(
        rows[:, None], [s["vertno"] for s in other], 0, 1, "sample_ecog"
    )
    back = stc.to_original_src(src, subjects_dir=tmp_path)
    assert back.data[:, 0].tolist() == list(range(324)) != rows.tolist()
    with pytest.raises(ValueError, match="pass that template as src"):
        template_rows(other, src, False)


def test_people_who_do_not_match(study, forward, info):
    (people, group), cov = study, study[1].noise_cov
    first, (a, b) = people[0], people[1]
    broken = b.copy()
    broken.data[0] = np.nan
    for other, message in (
        ([a], r"Person 1: The conditions are \['a'\]"),
        (
            [e.copy().crop(None, 0.3) for e in (a, b)],
            "Person 1: The times are 51 samples",
        ),
        ([a, broken], "Person 1: .*NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            md.GroupInverse(forward, cov).fit([first, other])
    for forwards, message in (
        ([forward, make_forward(info, grade=1)], "Person 1: The source space"),
        (
            [forward, mne.convert_forward_solution(forward, True, True)],
            "Person 1: The orient",
        ),
        ([forward] * 3, "forward has 3 items for 2 people"),
    ):
        with pytest.raises(ValueError, match=message):
            md.GroupInverse(forwards, cov).fit(people[:2])
    with pytest.raises(ValueError, match="two people or more"):
        md.GroupInverse(forward, cov).fit(people[:1])
    for between in (["x"] * 12, np.ones(12), np.arange(11), np.arange(12) == 0):
        with pytest.raises(ValueError, match="between must"):
            group.test_response(between=between)


def test_estimator_conventions(study):
    group = study[1]
    with pytest.raises(NotFittedError):
        clone(group).get_response()
    assert "people: 12" in repr(group) and group.counts_[3].tolist() == [50, 50]
    copy = pickle.loads(pickle.dumps(group))
    assert_close(copy.get_response("a").data, group.get_response("a").data)
    assert len(md.add_to_report(mne.Report(), group)) == 3


@pytest.mark.parametrize("name", method.CASES)
def test_record(name, tmp_path):
    check_record(method, name, tmp_path)
