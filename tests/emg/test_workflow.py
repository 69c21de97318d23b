"""Trials, tables, corrections in MNE's browser, and several muscles."""

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent
from sklearn.base import clone

import mne_dynamics as md
from mne_dynamics.simulation import simulate_emg

CUES = np.arange(2, 26, 2.0)
REACTIONS = np.random.default_rng(0).uniform(0.15, 0.4, len(CUES)).round(3)
FIRST = 1234


def recording(meas_date=None):
    """Make a strong muscle, and a weak one that joins it 60 ms later in most trials."""
    data = [
        simulate_emg(27, snr=snr, onsets=onsets, burst=(0.2, 0.3), hum=50, rng=snr)
        for snr, onsets in ((30, CUES + REACTIONS), (18, (CUES + REACTIONS)[2:] + 0.06))
    ]
    info = mne.create_info(["a", "b"], 1000, "emg")
    raw = mne.io.RawArray(
        np.vstack([each.raw.get_data() for each in data]), info, FIRST
    )
    return raw.set_meas_date(meas_date)


def events_at(times):
    samples = np.round(1000 * times).astype(int) + FIRST
    return np.column_stack([samples, 0 * samples, 1 + 0 * samples])


def trials(raw, **options):
    options = dict(tmin=-0.2, tmax=0.9, baseline=None) | options
    metadata = pd.DataFrame(dict(reaction=REACTIONS))
    return mne.Epochs(raw, events_at(CUES), metadata=metadata, **options)


@pytest.mark.parametrize("method", ["likelihood", "window_variance", "mixture"])
def test_epochs_agree_with_raw(method):
    raw = recording()
    expected = md.find_emg_events(raw, method, picks="a")
    found = md.find_emg_events(trials(raw), method, picks="a")
    np.testing.assert_allclose(
        found, expected, atol=5 if method == "likelihood" else 15
    )


def test_real_epochs_agree_with_raw(data_dir):
    raw = mne.io.read_raw(data_dir / "emg_reaction_time/example_data.bdf")
    presses = mne.pick_events(mne.find_events(raw, mask=255), [100, 200])
    options = dict(picks=[("EXG1", "EXG2"), ("EXG3", "EXG4")], confirm_events=presses)
    found = md.find_emg_events(mne.Epochs(raw, presses, tmin=-0.7, tmax=0.5), **options)
    expected = md.find_emg_events(raw, **options)
    np.testing.assert_allclose(found, expected, atol=0.005 * 2048)


@pytest.mark.parametrize("preload", [False, True])
def test_table_joins_onto_metadata(preload):
    raw = recording()
    raw.annotations.append(raw.first_time + CUES[3], 0.1, "BAD")
    epochs = trials(raw, preload=preload)
    presses = events_at(CUES + REACTIONS + 0.1)
    detector = md.EMGOnsetDetector(picks="a").fit(epochs, confirm_events=presses)
    table = detector.to_data_frame()
    assert len(epochs.events) == 12 - preload and len(table) == 11
    for joined in (
        table.join(epochs.metadata, on="selection"),
        table.join(epochs.metadata.reset_index(drop=True), on="epoch"),
    ):
        np.testing.assert_allclose(joined["onset"], joined["reaction"], atol=0.005)
    np.testing.assert_allclose(table["delay"], 0.1, atol=0.005)


def test_sizes_in_the_table():
    raw = recording()
    detector = md.EMGOnsetDetector().fit(
        raw, confirm_events={"a": events_at(CUES + 0.5)}
    )
    table = detector.to_data_frame()
    np.testing.assert_array_equal(
        events_at(table["onset"].values)[:, 0], detector.events_[:, 0]
    )
    np.testing.assert_array_equal(table["snr"], detector.snr_)
    assert "epoch" not in table and table["delay"].isna().equals(
        table["channel"] == "b"
    )
    a = table.query("channel == 'a'")
    assert a["rms"].median() == pytest.approx(5e-6 * 10**1.5, rel=0.1)
    # The mean magnitude of normal values is 0.8 of their root mean square.
    np.testing.assert_allclose(a["area"], 0.8 * a["rms"] * a["duration"], rtol=0.15)
    assert (a["peak"] / a["rms"]).between(2, 5).all()


def test_epochs_that_overlap_are_decimated_or_have_no_events():
    raw = recording()
    expected = md.find_emg_events(raw, picks="a")
    detector = md.EMGOnsetDetector(picks="a").fit(trials(raw, tmin=-1.9))
    assert len(detector.to_data_frame()) == 23
    np.testing.assert_allclose(detector.events_, expected, atol=3)
    slower = trials(raw, preload=True).decimate(2, verbose="error")
    np.testing.assert_allclose(detector.fit(slower).events_, expected, atol=10)
    bare = mne.EpochsArray(slower.get_data(), slower.info, tmin=-0.2)
    table = detector.fit(bare).to_data_frame()
    np.testing.assert_allclose(table["onset"], REACTIONS, atol=0.01)
    assert len(detector.events_) == 12
    with pytest.raises(ValueError, match="no epochs left"):
        detector.fit(slower.drop(range(12)))


class Browser:
    """The mouse and the keyboard, on MNE's matplotlib figure."""

    def __init__(self, raw):
        with mne.viz.use_browser_backend("matplotlib"):
            self.figure = raw.plot(duration=8, show=False)
        canvas = self.figure.canvas
        canvas.callbacks.process(
            "key_press_event", KeyEvent("key_press_event", canvas, "a")
        )
        self.offset = self.figure.mne.first_time

    def send(self, kind, time, button=None):
        """Act at a time of the recording."""
        canvas, ax = self.figure.canvas, self.figure.mne.ax_main
        x, y = ax.transData.transform((time + self.offset, 0.5))
        canvas.callbacks.process(kind, MouseEvent(kind, canvas, x, y, button))

    def drag(self, start, stop):
        """Draw a mark, or move the edge that lies at the start."""
        self.send("motion_notify_event", start)
        self.send("button_press_event", start, 1)
        self.send("motion_notify_event", stop, 1)
        self.send("button_release_event", stop, 1)


@pytest.mark.parametrize("meas_date", [None, 1e9])
def test_corrections_in_the_browser(meas_date, tmp_path):
    raw = recording(meas_date)
    detector = md.EMGOnsetDetector().fit(raw)
    before = detector.to_data_frame()
    raw.set_annotations(detector.annotations_)
    assert set(raw.annotations.ch_names) == {("a",), ("b",)}
    raw.annotations.append(raw.first_time + 20, 0.5, "blink")
    raw.annotations.append(raw.first_time + 21, 0.5, "a", [["b"]])

    browser = Browser(raw)
    browser.drag(1.0, 1.3)
    browser.send("button_press_event", before["onset"][0] + 0.1, 3)
    browser.figure.mne.fig_annotation.mne.drag_checkbox.set_active(0)
    browser.drag(before["onset"][1], before["onset"][1] - 0.1)

    after = detector.set_annotations(raw.annotations).to_data_frame()
    expected = [1.0, before["onset"][1] - 0.1]
    np.testing.assert_allclose(after["onset"][:2], expected, atol=0.015)
    assert after["corrected"].tolist() == [True, True] + [False] * (len(before) - 2)
    assert after["snr"][0] < 0 < 25 < after["snr"][1] and after["confidence"][0] == 1
    pd.testing.assert_frame_equal(after[2:], before[2:])
    np.testing.assert_array_equal(
        detector.events_[:, 0], events_at(after["onset"].values)[:, 0]
    )

    detector.save(tmp_path / "emg.h5")
    again = md.read_emg_detector(tmp_path / "emg.h5")
    np.testing.assert_array_equal(again.events_, detector.events_)
    raw.save(tmp_path / "marked_raw.fif")
    saved = mne.io.read_raw(tmp_path / "marked_raw.fif").annotations
    for marks in (again.annotations_, saved):
        pd.testing.assert_frame_equal(
            again.set_annotations(marks).to_data_frame(), after
        )


def test_corrections_reach_epochs_and_presses(tmp_path):
    raw = recording(1e9)
    presses = events_at(np.r_[CUES + REACTIONS + 0.1, CUES[0] - 0.05])
    with pytest.warns(RuntimeWarning, match="No burst leads to 1 of"):
        detector = md.EMGOnsetDetector(picks="a").fit(
            trials(raw), confirm_events=presses
        )
    detector.save(tmp_path / "emg.h5")
    detector = md.read_emg_detector(tmp_path / "emg.h5")
    marks = raw.set_annotations(detector.annotations_).annotations
    marks.duration[5] += 0.05
    marks.append(raw.first_time + CUES[0] - 0.15, 0.05, "a")
    old = detector.to_data_frame()
    table = detector.set_annotations(marks).to_data_frame()
    assert not len(detector.unconfirmed_) and table["corrected"].sum() == 2
    assert table.loc[0, ["epoch", "onset", "delay"]].tolist() == pytest.approx(
        [0, -0.15, 0.1]
    )
    assert table["uncertainty"][6] == old["uncertainty"][5] > 0
    marks.append(raw.first_time + 0.5, 0.1, "a")
    with pytest.warns(RuntimeWarning, match="1 of the marks start outside"):
        assert len(detector.set_annotations(marks).events_) == 13


def test_wrong_annotations_change_nothing():
    raw = recording()
    raw.annotations.append(raw.first_time + 0.5, 0.5, "BAD")
    detector = md.EMGOnsetDetector().fit(raw)
    events = detector.events_.copy()
    with pytest.raises(ValueError, match="every burst would be lost"):
        detector.set_annotations(raw.annotations)
    with pytest.raises(ValueError, match="start outside the data"):
        detector.set_annotations(mne.Annotations(500, 1, "a"))
    with pytest.raises(TypeError, match="must be Annotations"):
        detector.set_annotations(raw)
    np.testing.assert_array_equal(detector.events_, events)
    with pytest.warns(RuntimeWarning, match="lie in BAD spans"):
        detector.set_annotations(detector.annotations_ + mne.Annotations(0.6, 0.1, "a"))
    assert detector.events_[0, 0] == FIRST + 600 and detector.plot_bursts().axes


def test_settings_by_channel(tmp_path):
    raw, detector = recording(), md.EMGOnsetDetector(min_snr={"b": 25})
    with pytest.warns(RuntimeWarning, match="in 'b': its strongest burst"):
        assert clone(detector).fit(raw).events_[:, 2].tolist() == [1] * 12
    detector = md.EMGOnsetDetector(min_interval={"a": 3.0}).fit(raw)
    assert np.bincount(detector.events_[:, 2]).tolist() == [0, 1, 10]
    detector.save(tmp_path / "emg.h5")
    assert md.read_emg_detector(tmp_path / "emg.h5").min_interval == {"a": 3.0}
    with pytest.raises(ValueError, match="A key of min_snr must be one of 'a', 'b'"):
        md.find_emg_events(raw, min_snr={"c": 3})


def test_one_event_for_a_shared_movement():
    detector = md.EMGOnsetDetector().fit(recording())
    first = detector.events_[detector.events_[:, 2] == 1]
    np.testing.assert_array_equal(detector.get_movement_events(), first)
    np.testing.assert_array_equal(
        detector.get_movement_events(min_channels=2), first[2:]
    )
    np.testing.assert_array_equal(detector.get_movement_events(0.02), detector.events_)
    with pytest.raises(ValueError, match="min_channels"):
        detector.get_movement_events(min_channels=3)


def test_doubtful_trials_are_on_top():
    detector = md.EMGOnsetDetector(picks="b").fit(trials(recording()))
    table = detector.to_data_frame()
    for order, expected in (
        (
            "confidence",
            table.sort_values(["confidence", "uncertainty"], ascending=[True, False]),
        ),
        ("time", table),
    ):
        labels = detector.plot_bursts(order=order).axes[0].get_yticklabels()
        assert [int(label.get_text()) for label in labels] == expected["epoch"].tolist()
    assert "end to end" in detector.plot().axes[1].get_xlabel()


@pytest.mark.parametrize("suffix", [".csv", ".txt", "-annot.fif"])
@pytest.mark.parametrize("meas_date", [None, 0, 1e9])
def test_marks_survive_files(meas_date, suffix, tmp_path):
    raw, fname = recording(meas_date), tmp_path / f"marks{suffix}"
    for inst in (raw, trials(raw)):
        detector = md.EMGOnsetDetector(picks="a").fit(inst)
        expected, sources = detector.events_.copy(), [detector.annotations_]
        if inst is raw:
            sources.append(raw.copy().set_annotations(sources[0]).annotations)
        expected[0, 0] -= 20
        for marks in sources:
            marks.onset[0] -= 0.02
            marks.save(fname, overwrite=True)
            found = clone(detector).fit(inst)
            found.set_annotations(mne.read_annotations(fname))
            np.testing.assert_array_equal(found.events_, expected)
            assert found.to_data_frame()["corrected"].sum() == 1


def test_marks_whose_origin_is_unclear():
    detector = md.EMGOnsetDetector(picks="a").fit(recording())
    marks = detector.annotations_.copy()
    marks.onset += 0.02
    dated = mne.Annotations(marks.onset, marks.duration, "a", orig_time=1e9)
    with pytest.raises(ValueError, match="had no date"):
        detector.set_annotations(dated)
    with pytest.warns(RuntimeWarning, match=r"\+1.234 s later"):
        detector.set_annotations(marks[1:])


@pytest.mark.parametrize("kind", ["joined", "mixed", "made up", "decimated", "subset"])
def test_events_that_are_no_places_lose_no_burst(kind):
    epochs = trials(recording(), preload=True)
    data, options = epochs.get_data(), dict(info=epochs.info, tmin=epochs.tmin)
    head, tail = (mne.EpochsArray(x, **options) for x in np.split(data, [4]))
    made_up = events_at(0.05 * np.arange(12))
    inst = {
        "joined": lambda: mne.concatenate_epochs([head, tail]),
        "mixed": lambda: mne.concatenate_epochs(
            [mne.EpochsArray(data[:4], events=epochs.events[:4], **options), tail]
        ),
        "made up": lambda: mne.EpochsArray(data, events=made_up, **options),
        "decimated": lambda: mne.concatenate_epochs([head, tail]).decimate(
            2, verbose="error"
        ),
        "subset": lambda: mne.concatenate_epochs([head, tail])[::3],
    }[kind]()
    detector = md.EMGOnsetDetector(picks="a").fit(inst)
    assert len(detector.events_) == len(detector.to_data_frame()) == len(inst)


def test_few_or_close_epochs_count_as_their_events_do():
    raw = recording()
    expected = md.find_emg_events(raw, picks="a")[3:4]
    twins = mne.Epochs(raw, events_at(CUES[3] + np.array([0, 0.001])), tmax=0.9)
    for epochs in (trials(raw, preload=True)[3], twins):
        found = md.find_emg_events(epochs, picks="a")
        np.testing.assert_allclose(found, expected, atol=5)
