"""GroupInverse: one prior, sizes that can be compared, and tests over subjects."""

import pickle
import shutil

import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import around, assert_close, bump, relative_error
from kept import group as method
from kept.checks import check_record
from scipy.spatial.distance import cdist
from scipy.stats import binom, ttest_rel
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import mne_dynamics as md
from mne_dynamics.inverse._study.template import make_template, match_sources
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
    """Fit 12 subjects, half with a quarter of the trials. b is 1.5 times a."""
    noise = simulate_evoked(forward, info, snr=0, n_trials=200, rng=0).epochs
    field = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, SOURCE]
    signal = np.outer(field, bump(noise.times, 0.15, 0.03))
    signal *= 0.3 * noise.get_data("eeg").std() / signal[-16:].std(axis=0).max()
    rng = np.random.default_rng(0)
    subjects = [
        [
            average(noise, size * signal, n, name, rng)
            for name, size in dict(a=1, b=1.5).items()
        ]
        for n in np.where(FEW, 50, 200)
    ]
    subjects[3].reverse()
    subjects[4] = [evoked.drop_channels(["Cz"]) for evoked in subjects[4]]
    cov = mne.compute_covariance(noise, tmax=0)
    return subjects, md.GroupInverse(forward, cov).fit(subjects)


def test_the_source_is_found(study, forward):
    group = study[1]
    source, time = group.get_response("a").get_peak(vert_as_index=True)
    assert source == SOURCE and time == pytest.approx(0.15, abs=0.011)
    dipoles, regions = group.find_sources("b")
    assert np.linalg.norm(dipoles.pos[0] - forward["source_rr"][SOURCE]) < 0.006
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
    unlike = [[e.copy() for e in subject] for subject in study[0]]
    for evoked in sum(unlike[:6], []):
        evoked.data *= 2
    p = clone(group).fit(unlike).test_response("b", between=FEW, rng=0)
    assert p.data[SOURCE, 35] < 0.05


@pytest.mark.parametrize("fault", ["noisier", "nave"])
def test_sizes_do_not_follow_the_level_of_noise(study, forward, fault):
    subjects, group = pickle.loads(pickle.dumps(study[0])), study[1]
    covs = [group.noise_cov.copy() for _ in subjects]
    if fault == "nave":
        subjects[-1][0].nave = 1
    else:
        # The same averages, said to be of more and noisier trials.
        for subject, cov in zip(subjects[:6], covs, strict=False):
            cov["data"] = 4 * cov.data
            for evoked in subject:
                evoked.nave *= 4
    other = md.GroupInverse(forward, covs).fit(subjects)
    label = around(forward, forward["source_rr"][SOURCE])
    a, b = (x.to_data_frame(label, 0.13, 0.17)["amplitude"] for x in (other, group))
    assert np.allclose(a / b, 1, atol=0.1)
    assert other.test_response("a", between=FEW, rng=0).data.min() > 0.05


def test_family_wise_error(monkeypatch):
    # Without the last step, which only raises p-values, the rate must be about exact.
    monkeypatch.setattr(
        "mne_dynamics.inverse._study.study.has_current", lambda sizes: np.True_
    )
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
        # New subjects under the one prior, which is far quicker than a new fit.
        data = np.array(
            [[e.get_data(whitener.names).T for e in subject] for subject in draw()]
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
    subjects, cov = study[0][:4], study[1].noise_cov
    before = pickle.dumps(subjects)
    expected = md.GroupInverse(forward, cov).fit(subjects).get_responses("a")[1].data
    assert pickle.dumps(subjects) == before
    scaled, cov = pickle.loads(before)[::-1], cov.copy()
    for evoked in sum(scaled, []):
        evoked.data *= 1e6
    cov["data"] = 1e12 * cov.data
    group = md.GroupInverse([forward] * 4, [cov] * 4, n_jobs=2).fit(iter(scaled))
    assert relative_error(group.get_responses("a")[2].data, 1e6 * expected) < 1e-3


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_subjects_spread_over_dask(study, forward):
    distributed = pytest.importorskip("distributed")
    subjects, cov = study[0][:4], study[1].noise_cov
    expected = md.GroupInverse(forward, cov).fit(subjects).get_responses("a")[1].data
    # A free port, as another test may hold the usual one.
    options = dict(dashboard_address="127.0.0.1:0")
    with (
        distributed.Client(n_workers=2, processes=False, **options),
        joblib.parallel_config(backend="dask"),
    ):
        group = md.GroupInverse(forward, cov, n_jobs=-1).fit(subjects)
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
    subjects = [mne.Epochs(sim.raw, sim.events, tmin=-0.2, tmax=0.4) for sim in sims]
    kept = mne.SourceEstimate(
        np.ones((319, 1)), [np.arange(5, 162), np.arange(162)], 0, 1
    )
    fewer = mne.forward.restrict_forward_to_stc(forward, kept)
    covs = [mne.compute_covariance(sim.epochs, tmax=0) for sim in sims]
    group = md.GroupInverse([fewer, forward, forward], covs).fit(subjects)
    each = np.array([stc.data for stc in group.get_responses(pick_ori="vector")])
    mean = group.get_response(pick_ori="vector").data
    assert not each[0, :5].any() and not subjects[0].preload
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
    rows = match_sources(other, make_template(src, []), True, None).rows
    stc = mne.SourceEstimate(
        rows[:, None], [s["vertno"] for s in other], 0, 1, "sample_ecog"
    )
    back = stc.to_original_src(src, subjects_dir=tmp_path)
    assert back.data[:, 0].tolist() == list(range(324)) != rows.tolist()
    with pytest.raises(ValueError, match="pass that template as src"):
        match_sources(other, src, False, None)

    # Without its triangles, and without some sources, the spheres tell the same.
    for part in other:
        part["use_tris"] = None
    other[0]["vertno"] = other[0]["vertno"][5:]
    with pytest.raises(ValueError, match="restricted.*subjects_dir"):
        match_sources(other, src, True, None)
    match = match_sources(other, src, True, tmp_path)
    assert match.rows.tolist() == rows[5:].tolist()
    assert np.flatnonzero(match.columns < 0).tolist() == sorted(rows[:5])
    # A finer cortex of the subject's own has a source for nearly each of those.
    own = mne.setup_source_space("sample_ecog", 20, "white", tmp_path, False)
    assert np.mean(match_sources(own, src, True, tmp_path).columns >= 0) > 0.97


def test_subjects_who_do_not_match(study, forward, info):
    (subjects, group), cov = study, study[1].noise_cov
    first, (a, b) = subjects[0], subjects[1]
    broken = b.copy()
    broken.data[0] = np.nan
    for other, message in (
        ([a], r"Subject 1: The conditions are \['a'\]"),
        (
            [e.copy().crop(None, 0.3) for e in (a, b)],
            "Subject 1: The times are 51 samples",
        ),
        ([a, broken], "Subject 1: .*NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            md.GroupInverse(forward, cov).fit([first, other])
    for forwards, message in (
        ([forward, make_forward(info, grade=1)], "Subject 1: The source space"),
        (
            [forward, mne.convert_forward_solution(forward, True, True)],
            "Subject 1: The orient",
        ),
        ([forward] * 3, "forward has 3 items for 2 subjects"),
    ):
        with pytest.raises(ValueError, match=message):
            md.GroupInverse(forwards, cov).fit(subjects[:2])
    with pytest.raises(ValueError, match="two subjects or more"):
        md.GroupInverse(forward, cov).fit(subjects[:1])
    for between in (["x"] * 12, np.ones(12), np.arange(11), np.arange(12) == 0):
        with pytest.raises(ValueError, match="between must"):
            group.test_response(between=between)


def test_a_group_takes_regressors(forward, info, tmp_path):
    noise = simulate_evoked(forward, info, snr=0, n_trials=120, rng=0).epochs
    field = mne.convert_forward_solution(forward, True, True)["sol"]["data"][:, SOURCE]
    signal, rng = (
        np.outer(field, bump(noise.times, 0.15, 0.03)),
        np.random.default_rng(0),
    )
    signal *= noise.get_data("eeg").std() / signal[-16:].std(axis=0).max()
    subjects = []
    for k, data in enumerate(np.split(noise.get_data(), 6)):
        # The spread of the regressor differs between subjects, and its effect does not.
        rt = pd.DataFrame(dict(rt=rng.normal(0.5, 0.1 + 0.04 * k, len(data))))
        data = data + 4 * rt.to_numpy()[..., None] * signal
        subjects.append(mne.EpochsArray(data, info, tmin=noise.tmin, metadata=rt))
    cov = mne.compute_covariance(noise, tmax=0)
    md.GroupInverse(forward, cov).fit(subjects, regressors=["rt"]).save(tmp_path / "a")
    group = md.read_group_inverse(tmp_path / "a")
    assert group.regressors_ == ["rt"] and group.counts_.shape == (6, 1)
    table = group.to_data_frame(
        around(forward, forward["source_rr"][SOURCE]), 0.13, 0.17
    )
    mean, slope = table["amplitude"].to_numpy().reshape(6, 2).T
    assert np.mean(slope) / np.mean(mean) == pytest.approx(2, rel=0.15)
    assert group.test_response("rt", rng=0).data[SOURCE].min() < 0.05
    subjects[1].metadata["rt"] *= 1000
    with pytest.warns(RuntimeWarning, match="Subject 1 .* in 'rt'.* other units"):
        clone(group).fit(subjects[:3], regressors=["rt"])


@pytest.mark.parametrize("fault", ["units", "artefact"])
def test_a_subject_who_rules_the_group_is_named(study, forward, fault):
    subjects, cov = pickle.loads(pickle.dumps(study[0][6:])), study[1].noise_cov
    for evoked in subjects[2]:
        evoked.data *= 1e6 if fault == "units" else 12
    with pytest.warns(RuntimeWarning) as caught:
        group = md.GroupInverse(forward, cov).fit(subjects)
    text = "other units" if fault == "units" else "alone makes"
    assert [
        w for w in caught if "Subject 2" in str(w.message) and text in str(w.message)
    ]
    table = group.describe_subjects("b")
    assert table["share"].idxmax() == table["noise"].idxmax() == 2


def test_subjects_are_described(study):
    table = study[1].describe_subjects({"b": 1, "a": -1})
    assert table["trials"].tolist() == np.where(FEW, 100, 400).tolist()
    noise = table["noise"].to_numpy()
    assert noise[FEW].mean() / noise[~FEW].mean() == pytest.approx(2, rel=0.15)
    assert table["fit"][FEW].mean() < table["fit"][~FEW].mean() < 1
    assert table["share"].sum() == pytest.approx(1) and table["share"].max() < 0.2


def test_amplitudes_follow_a_contrast_without_bias(study, forward, monkeypatch):
    """A response along x, whose conditions differ along z or not at all."""
    group, rng, found = study[1], np.random.default_rng(0), {}
    for effect, contrast in (0, {"b": 1, "a": -1}), (2, {"b": 1, "a": -1}), (2, None):
        pvalues = []
        for _ in range(200):
            moments = rng.standard_normal((12, 2, 3)) + [[9, 0, 0], [9, 0, effect]]
            monkeypatch.setattr(type(group._study), "moments", lambda *_, m=moments: m)
            table = group.to_data_frame(
                around(forward, forward["source_rr"][SOURCE]), contrast=contrast
            )
            pairs = table["amplitude"].to_numpy().reshape(12, 2).T
            pvalues.append(ttest_rel(*pairs).pvalue)
        found[effect, bool(contrast)] = np.mean(np.array(pvalues) < 0.05)
    assert found[0, True] < 0.09 and found[2, True] > 0.9 > 0.3 > found[2, False]


def test_single_averages_may_have_any_comments(study, forward):
    subjects = [each[0].copy() for each in study[0][:2]]
    subjects[1].comment = "0.47 × left + 0.53 × right"
    group = md.GroupInverse(forward, study[1].noise_cov).fit(subjects)
    assert group.conditions_ == ["a"] and group.get_response().data.any()


def test_sources_have_a_band_over_subjects(study):
    group, found = study[1], study[1]._sources("a")
    assert_close(found.subjects.mean(axis=0)[0], found.sources[0].moment)
    p = group.test_response("a", n_permutations=99, rng=0)
    assert group.plot_response("a", mask=p, show=False).axes[-1].collections
    assert group.describe_sources("a", p=p)["p"][0] <= 0.05


def test_estimator_conventions(study):
    group = study[1]
    with pytest.raises(NotFittedError):
        clone(group).get_response()
    assert "subjects: 12" in repr(group) and group.counts_[3].tolist() == [50, 50]
    copy = pickle.loads(pickle.dumps(group))
    assert_close(copy.get_response("a").data, group.get_response("a").data)
    assert len(md.add_to_report(mne.Report(), group)) == 3


@pytest.mark.parametrize("name", method.CASES)
def test_record(name, tmp_path):
    check_record(method, name, tmp_path)
