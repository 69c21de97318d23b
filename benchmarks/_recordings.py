"""Every real recording that has trials or subjects, prepared as a user would."""

import mne
import numpy as np
from _common import DATA, visual_epochs, visual_forward, visual_raw

import mne_dynamics as md


def prepared(epochs, baseline=(None, 0)):
    """Give epochs an average reference and a baseline."""
    epochs.set_eeg_reference(projection=True).apply_proj()
    return epochs.apply_baseline(baseline)


def pooled(epochs):
    """Put all trials in one condition."""
    epochs.events[:, 2], epochs.event_id = 1, {"all": 1}
    return epochs


def as_epochs(evokeds):
    """Make each subject's average an epoch."""
    data = [evoked.data for evoked in evokeds]
    return mne.EpochsArray(data, evokeds[0].info, tmin=evokeds[0].tmin)


def auditory_subjects(sound="sta"):
    """Read 32 subjects's averages to standard or to novel sounds, as epochs."""
    subjects = mne.read_epochs_eeglab(DATA / f"group_auditory/ad-{sound}.set")
    subjects.drop_channels(["IO1", "LO1", "LO2"]).set_montage("colin27_1005")
    return prepared(pooled(subjects).crop(None, 0.6).decimate(4))


def word_subjects(kind="word"):
    """Read 20 subjects's averages to words or to non-words, as epochs."""
    evokeds = mne.read_evokeds(DATA / "group_words/words-ave.fif")
    subjects = as_epochs([e for e in evokeds if e.comment.endswith(f"/{kind}")])
    return prepared(subjects.crop(None, 0.7).decimate(2))


def with_drift(raw):
    """Add random walks, of 40 µV in a second, to four electrodes."""
    rng = np.random.default_rng(1)
    rows = rng.choice(len(raw.ch_names), 4, replace=False)
    steps = 40e-6 * rng.standard_normal((4, raw.n_times)) / raw.info["sfreq"] ** 0.5
    raw[rows] = raw.get_data(rows) + steps.cumsum(axis=1)
    return raw


def _epochs():
    def read(name):
        return pooled(mne.read_epochs(DATA / name))

    visual = visual_raw().filter(0.5, 40)
    yield "Visual stimuli", visual_epochs(visual)
    yield "The same, drifting", visual_epochs(with_drift(visual_raw().filter(None, 30)))
    yield "Button presses", visual_epochs(visual, "rt", 0.5)
    yield "Spatial cues", prepared(read("eeg_spatial_cue/cue-epo.fif"))
    yield "Cues to move", prepared(read("eeg_motor_cue/cue-epo.fif"))
    # These end before the press, so their first 0.1 s serve as the baseline.
    presses = read("eeg_keypress/keypress-epo.fif").shift_time(-0.1, relative=False)
    yield "Before key presses", prepared(presses)
    flicker = read("eeg_ssvep/ssvep-epo.fif").filter(2, None, method="iir")
    yield "Images at 6 Hz", prepared(flicker.shift_time(-0.5).crop(None, 1))
    yield "Standard sounds, 32 subjects", auditory_subjects()
    yield "Novel sounds, 32 subjects", auditory_subjects("nov")
    yield "Words, 20 subjects", word_subjects()
    targets = [
        mne.read_evokeds(f, 0) for f in sorted((DATA / "group_p3").glob("*.fif"))
    ]
    yield "Targets, 5 subjects", prepared(as_epochs(targets))


def recordings():
    """Give the name, the epochs and a forward solution on a 15 mm grid."""
    for name, epochs in _epochs():
        yield name, epochs, visual_forward(epochs.info)

    raw = mne.io.read_raw(DATA / "eeg_emg_foot/dorsiflexion_raw.fif", preload=True)
    events = md.find_emg_events(raw)
    raw.pick("eeg").set_eeg_reference(projection=True).filter(0.1, 40)
    epochs = mne.Epochs(raw, events, tmin=-0.3, tmax=1, preload=True)
    forward = visual_forward(raw.info, (0, 0.01, 0.04), 0.1)
    yield "Foot movements, 9 channels", epochs, forward

    raw = mne.io.read_raw(DATA / "meg_planar_pair/pair_raw.fif", preload=True)
    events = mne.events_from_annotations(raw.filter(None, 40))[0]
    epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, preload=True)
    yield "Tones, 2 gradiometers", epochs, visual_forward(raw.info)
