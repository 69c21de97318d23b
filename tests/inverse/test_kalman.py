"""KalmanEMInverse as its users meet it."""

import pickle

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from mne.minimum_norm import apply_inverse, make_inverse_operator
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import mne_dynamics as md
from mne_dynamics.simulation import score_localization, simulate_evoked


@pytest.fixture(scope="module")
def inverse(forward, noise_cov, evoked):
    return md.KalmanEMInverse(forward, noise_cov).fit(evoked)


@pytest.fixture(scope="module")
def label(forward):
    return mne.Label(forward["src"][1]["vertno"][:20], hemi="rh", name="some")


def test_finds_the_sources(inverse, forward, noise_cov, evoked, simulation):
    stc = md.apply_kalman_em(evoked, forward, noise_cov, max_iter=1)
    np.testing.assert_allclose(stc.times, evoked.times, atol=1e-9)
    assert_close(inverse.apply(evoked).data, stc.data, 1e-9)
    scores = score_localization(stc, forward, simulation)
    assert scores["peak_error"] == 0 and scores["correlation"] > 0.95
    operator = make_inverse_operator(evoked.info, forward, noise_cov)
    peer = score_localization(apply_inverse(evoked, operator), forward, simulation)
    assert scores["dispersion"] < peer["dispersion"] / 2
    assert 0.7 < stc.data.sum(0).max() / abs(simulation.stc.data).sum(0).max() < 2
    assert inverse.objective_[-1] > inverse.objective_[0]
    assert len(inverse.objective_) == inverse.n_iter_
    assert inverse.get_response(output="zscore").data.max() > 10


def test_units_and_channel_order(inverse, forward, noise_cov, evoked):
    scaled, cov = evoked.copy(), noise_cov.copy()
    scaled.data *= 1e9
    cov["data"] = 1e18 * cov.data
    scaled.reorder_channels(scaled.ch_names[::-1])
    stc = md.apply_kalman_em(scaled, forward, cov)
    assert_close(stc.data, 1e9 * inverse.get_response().data, 1e-4)


def test_nave_scales_the_noise(forward, noise_cov, evoked):
    single, cov = evoked.copy(), noise_cov.copy()
    single.nave, cov["data"] = 1, cov.data / evoked.nave
    options = dict(learn_noise=False, loose=0)
    a = md.KalmanEMInverse(forward, noise_cov, **options).fit(evoked)
    b = md.KalmanEMInverse(forward, cov, **options).fit(single)
    for output in ("current", "std", "zscore"):
        found, expected = (x.get_response(output=output).data for x in (a, b))
        assert_close(found, expected, 1e-3)


def test_epochs_with_two_conditions(forward, noise_cov, info, simulation, label):
    other = simulate_evoked(forward, info, radius=0, n_trials=30, rng=5)
    data = np.concatenate([simulation.epochs.get_data(), other.epochs.get_data()])
    events = np.column_stack([np.arange(60), [0] * 60, [7] * 30 + [3] * 30])
    epochs = mne.EpochsArray(
        data, info, events, -0.2, dict(a=7, b=3), baseline=(None, 0)
    )
    inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs)
    assert inverse.conditions_ == ["b", "a"]
    for condition, truth in (("a", simulation), (3, other)):
        stc = inverse.get_response(condition)
        assert score_localization(stc, forward, truth)["peak_error"] < 0.008
    with pytest.raises(ValueError, match="condition must be a name or a code"):
        inverse.get_response()
    options = dict(pick_ori="normal", label=label)
    stcs = inverse.apply(epochs, **options)
    assert len(stcs) == 60 and stcs[0].data.shape == (20, 61)
    average = inverse.apply(epochs["a"].average(), **options)
    mean = np.mean([stc.data for stc in stcs[:30]], axis=0)
    assert np.vdot(mean, average.data) / np.sum(average.data**2) == pytest.approx(
        1, 0.25
    )
    residual = inverse.get_residual(epochs)
    assert residual.get_data("eeg").std() < epochs.get_data("eeg").std() / 2


@pytest.fixture(scope="module")
def continuous(forward, info, noise_cov):
    """Fit Raw in which every response overlaps the next."""
    sim = simulate_evoked(forward, info, radius=0, n_trials=80, interval=0.25, rng=1)
    raw = mne.io.RawArray(sim.raw.get_data(), info, first_samp=1000)
    events = sim.events + [1000, 0, 0]
    inverse = md.KalmanEMInverse(forward, noise_cov, tmax=0.4).fit(raw, events=events)
    return sim, raw, events, inverse


def test_raw_with_overlapping_responses(continuous, forward):
    sim, raw, events, inverse = continuous
    stc, truth = inverse.get_response(pick_ori="normal"), sim.stc.copy().crop(0)
    np.testing.assert_allclose(stc.times, truth.times, atol=1e-9)
    for source in np.flatnonzero(truth.data.any(axis=1)):
        assert np.corrcoef(stc.data[source], truth.data[source])[0, 1] > 0.85
    # The response alone is laid out at the fit's events, unless others are given.
    own, given = (
        inverse.apply(raw, background=False, events=e) for e in (None, events)
    )
    assert_close(own.data, given.data)
    elsewhere = mne.io.RawArray(raw.get_data(), raw.info, first_samp=10**6)
    with pytest.raises(ValueError, match="Pass this recording's events"):
        inverse.apply(elsewhere, background=False)


def test_parts_of_raw_equal_the_whole(continuous, label, monkeypatch):
    _, raw, _, inverse = continuous
    whole = inverse.apply(raw)
    part = inverse.apply(raw, label=label, tmin=8, tmax=9)
    assert part.tmin == 8
    assert_close(part.data, whole.copy().crop(8, 9).in_label(label).data)
    monkeypatch.setattr(md.inverse._results.application, "WORK_SIZE", 1)
    parts = list(inverse.apply(raw, return_generator=True))
    assert len(parts) == 2 and parts[1].tmin == raw.times[len(parts[0].times)]
    assert_close(np.hstack([part.data for part in parts]), whole.data)


def test_bad_spans_do_not_reach_the_rest(forward, noise_cov, continuous):
    raw, found = continuous[1].copy().crop(0, 8), []
    raw.annotations.append(raw.first_time + 3, 1, "bad_jump")
    for junk in (0, 1e-3):
        raw[:, 300:400] = junk
        inverse = md.KalmanEMInverse(forward, noise_cov, loose=0).fit(raw)
        found.append(np.delete(inverse.apply(raw).data, np.s_[300:400], axis=1))
    np.testing.assert_array_equal(*found)
    with pytest.raises(ValueError, match="no stimuli"):
        inverse.get_response()


def test_low_passed_data_are_decimated(forward, info):
    fast = mne.EvokedArray(np.zeros((info["nchan"], 9)), info).resample(400).info
    with fast._unlock():
        fast["lowpass"] = 200.0
    sim = simulate_evoked(forward, fast, radius=0, n_trials=20, lowpass=40, rng=2)
    evoked, cov = sim.epochs.average(), mne.compute_covariance(sim.epochs, tmax=0)
    inverse = md.KalmanEMInverse(forward, cov).fit(evoked)
    assert inverse.decim_ == 4
    assert score_localization(inverse.apply(evoked), forward, sim)["peak_error"] < 0.008
    residual = inverse.get_residual(evoked, background=True).get_data("eeg")
    assert residual.std() < 0.3 * evoked.get_data("eeg").std()


@pytest.mark.parametrize("raw_input", [False, True])
def test_maximum_likelihood_input_fits_better(
    forward, noise_cov, simulation, raw_input
):
    data = (simulation.raw, simulation.events) if raw_input else (simulation.epochs,)
    options = dict(loose=0, tmax=0.39, initial_state="learn")
    fits = [
        md.KalmanEMInverse(forward, noise_cov, input_effect=effect, **options).fit(
            *data
        )
        for effect in ("ml", None)
    ]
    assert fits[0].log_likelihood_ > fits[1].log_likelihood_
    assert fits[0].input_effect_.shape == (1, 324, 40) and fits[1].input_effect_ is None
    assert fits[0].initial_state_.any()
    for fit in fits:
        assert fit.objective_[-1] > fit.objective_[0]
        stc = fit.get_response().crop(0, 0.39)
        truth = simulation.stc.copy().crop(0, 0.39).data
        peak = np.abs(truth).max(axis=1).argmax()
        assert np.corrcoef(stc.data[peak], truth[peak])[0, 1] > 0.8
        assert fit.apply(data[0], return_generator=True).__next__().data.any()


@pytest.mark.parametrize("kind", ["fixed", "loose", "discrete", "mixed", "label"])
def test_classes_are_those_of_mne(kind, forward, info, evoked, noise_cov, label):
    sphere, loose = md.simulation.make_sphere(), "auto"
    if kind in ("discrete", "mixed"):
        src = mne.setup_volume_source_space(pos=30, sphere=sphere, exclude=10)
        src = forward["src"] + src if kind == "mixed" else src
        forward = mne.make_forward_solution(info, None, src, sphere)
    elif kind == "label":
        forward = mne.forward.restrict_forward_to_label(forward, label)
    else:
        loose = 0 if kind == "fixed" else 0.2
    inverse = md.KalmanEMInverse(forward, noise_cov, loose=loose).fit(evoked)
    operator = make_inverse_operator(info, forward, noise_cov, loose=loose or 1e-3)
    for pick_ori in (None, "vector"):
        theirs = apply_inverse(evoked, operator, pick_ori=pick_ori)
        for output in ("current", "std", "zscore"):
            ours = inverse.apply(evoked, pick_ori=pick_ori, output=output)
            assert type(ours) is type(theirs) and ours.shape == theirs.shape
            assert np.isfinite(ours.data).all() and ours.data.any()
            assert all(map(np.array_equal, ours.vertices, theirs.vertices))


def test_vector_currents_give_the_fitted_fields(inverse, forward, evoked):
    stc = inverse.get_response(pick_ori="vector")
    fields = forward["sol"]["data"] @ stc.data.reshape(-1, len(stc.times))
    fields = mne.EvokedArray(fields, evoked.info.copy())
    residual = inverse.get_residual(evoked)
    expected = evoked.get_data("grad") - fields.get_data("grad")
    assert_close(residual.get_data("grad"), expected, 1e-5)
    assert_close(stc.magnitude().data, inverse.get_response().data)
    normal = stc.project("normal", forward["src"])[0]
    assert_close(normal.data, inverse.get_response(pick_ori="normal").data)
    assert 0.05 < inverse.explained_variance_ < 1


def test_fit_on_one_recording_and_apply_to_another(forward, noise_cov, simulation):
    first, second = (simulation.epochs[k::2].average() for k in (0, 1))
    inverse = md.KalmanEMInverse(forward, noise_cov).fit(first)
    stc = inverse.apply(second, pick_ori="normal")
    second.data *= -2
    assert_close(inverse.apply(second, pick_ori="normal").data, -2 * stc.data)
    assert relative_error(stc.data, inverse.get_response(pick_ori="normal").data) < 0.6


def test_data_of_zero_mean(inverse, forward, noise_cov, evoked):
    stc = md.apply_kalman_em(
        evoked.copy().apply_baseline((None, None)), forward, noise_cov
    )
    assert relative_error(stc.data, inverse.get_response().data) < 0.6


def test_signals_that_are_left_out_warn(inverse, forward, noise_cov, info):
    other = simulate_evoked(forward, info, n_patches=1, snr=3, rng=9).epochs.average()
    with pytest.warns(RuntimeWarning, match="leaves out a strong signal.*fit on these"):
        inverse.apply(other)
    early = mne.EvokedArray(other.data, other.info, tmin=-0.5, nave=other.nave)
    later = md.KalmanEMInverse(forward, noise_cov, tol=1).fit(early.copy().crop(-0.05))
    with pytest.warns(RuntimeWarning, match="strong signal at -0.*set tmin"):
        later.apply(early)


def test_joins(forward, noise_cov, simulation):
    def join(offset):
        x, cut = simulation.raw.get_data(), simulation.events[15, 0] + 3
        step = offset * x.std(axis=1, keepdims=True)
        parts = x[:, :cut] + step, x[:, cut:] - step
        raw = mne.concatenate_raws(
            [mne.io.RawArray(p, simulation.raw.info) for p in parts]
        )
        inverse = md.KalmanEMInverse(forward, noise_cov, loose=0).fit(
            raw, simulation.events
        )
        # The event just before the join does not reach the next run.
        assert not inverse.apply(raw, background=False).data[:, cut : cut + 40].any()
        return inverse.get_response().data

    assert_close(join(30), join(0), 1e-4)


def test_zscore_of_noise_is_about_standard(forward, info, noise_cov):
    noise = simulate_evoked(forward, info, snr=0, rng=4)
    cov = mne.compute_covariance(noise.epochs, tmax=0)
    inverse = md.KalmanEMInverse(forward, cov, loose=0).fit(noise.raw)
    assert 0.8 < inverse.apply(noise.raw, output="zscore").data.std() < 1.2
    evoked = noise.epochs.average()
    assert md.apply_kalman_em(evoked, forward, cov, output="zscore").data.max() < 5


def test_bad_channels_are_ignored_and_inputs_kept(forward, noise_cov, evoked):
    broken = evoked.copy()
    broken.info["bads"], broken.data[3] = [evoked.ch_names[3]], np.nan
    before = pickle.dumps((broken, forward, noise_cov))
    stc = md.apply_kalman_em(broken, forward, noise_cov)
    assert pickle.dumps((broken, forward, noise_cov)) == before
    dropped = evoked.copy().drop_channels(broken.info["bads"])
    assert_close(stc.data, md.apply_kalman_em(dropped, forward, noise_cov).data)


def test_estimator_conventions(inverse, evoked, tmp_path):
    with pytest.raises(NotFittedError, match="Call fit"):
        clone(inverse).apply(evoked)
    inverse.save(tmp_path / "fit.h5")
    for copy in (
        md.read_kalman_em(tmp_path / "fit.h5"),
        pickle.loads(pickle.dumps(inverse)),
    ):
        assert repr(copy) == repr(inverse)
        assert_close(copy.apply(evoked).data, inverse.get_response().data)
        assert_close(clone(copy).fit(evoked).objective_, inverse.objective_)
    line = inverse.plot_convergence(show=False).axes[0].lines[0]
    assert len(line.get_xdata()) == inverse.n_iter_
    assert "Distance" in inverse.plot_coupling().axes[0].get_xlabel()


def test_bad_data(inverse, forward, noise_cov, evoked, simulation, monkeypatch):
    def refuse(message, inst, events=None, forward=forward):
        with pytest.raises(ValueError, match=message):
            md.KalmanEMInverse(forward, noise_cov).fit(inst, events)

    name = evoked.ch_names[2]
    fewer = mne.pick_channels_forward(forward, exclude=[name])
    refuse(f"forward lacks the channels '{name}'", evoked, forward=fewer)
    for value, message in ((np.nan, "NaN or infinite values"), (0, "flat")):
        broken = evoked.copy()
        broken.data[2] = value
        refuse(f"{message} in '{name}'", broken)
    plain = mne.create_info(evoked.ch_names, 100, evoked.get_channel_types())
    refuse("average reference projector", mne.EvokedArray(evoked.data, plain))
    refuse("too short", evoked.copy().crop(0, 0.04))
    refuse("None of the 30 events is usable", simulation.raw, simulation.events + 10**6)
    refuse("None of the 0 events", simulation.raw, np.empty((0, 3), int))
    refuse("events go with Raw", evoked, simulation.events)
    with pytest.raises(ValueError, match="fitted at 100 Hz"):
        inverse.apply(evoked.copy().resample(50))
    projs = mne.compute_proj_evoked(evoked, n_grad=1, n_mag=0, n_eeg=0)
    with pytest.raises(ValueError, match="projectors that the fitted"):
        inverse.apply(evoked.copy().add_proj(projs))
    with pytest.warns(ConvergenceWarning, match="in 1 iterations.*tol is 0"):
        md.KalmanEMInverse(forward, noise_cov, max_iter=1, tol=0).fit(evoked)
    little = type("Memory", (), dict(available=1e6))
    monkeypatch.setattr("psutil.virtual_memory", little)
    with pytest.raises(MemoryError, match="GB.*label.*return_generator"):
        inverse.apply(simulation.raw)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(alpha=1.0), "unstable"),
        (dict(alpha=[0.5, 0]), "shape"),
        (dict(process_noise=0.0), "positive"),
        (dict(input_effect="map"), "one of"),
        (dict(loose=2), "loose must"),
        (dict(length_scales=[10]), "metres"),
        (dict(tmin=0.3, tmax=0.1), "fewer than two"),
        (dict(decim=2, input_effect="ml"), "needs input_effect"),
    ],
)
def test_bad_settings(forward, noise_cov, evoked, options, message):
    with pytest.raises(ValueError, match=message):
        md.KalmanEMInverse(forward, noise_cov, **options).fit(evoked)


def test_plot_fit_pools_conditions_with_free_inputs(forward, noise_cov, simulation):
    epochs = simulation.epochs[:6]
    epochs.events[::2, 2], epochs.event_id = 2, {"a": 1, "b": 2}
    inverse = md.KalmanEMInverse(forward, noise_cov, loose=0, input_effect="ml", tol=1)
    shown = inverse.fit(epochs).plot_fit(epochs).axes[2].lines[0].get_ydata()
    assert_close(shown, 1e13 * inverse.get_residual(epochs).average().data[0])
    with pytest.raises(ValueError, match="no epochs left"):
        inverse.plot_fit(epochs[:0])
