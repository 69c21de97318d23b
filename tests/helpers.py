"""Assertions and data that many tests use."""

import mne
import numpy as np


def relative_error(found, expected):
    """Compare two arrays in the L2 norm."""
    assert np.shape(found) == np.shape(expected)
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def assert_close(found, expected, tol=1e-6):
    """Require the largest error to be small beside the largest value."""
    assert np.shape(found) == np.shape(expected)
    assert np.abs(np.subtract(found, expected)).max() <= tol * np.abs(expected).max()


def read_visual(data_dir):
    """Read the real visual EEG with an average reference, and its stimuli."""
    raw = mne.io.read_raw(data_dir / "eeg_visual/test_raw.set", preload=True)
    montage = mne.channels.read_custom_montage(data_dir / "eeg_visual/test_chans.locs")
    raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
    raw.set_montage(montage).set_channel_types(dict(EOG1="eog", EOG2="eog"))
    raw.set_eeg_reference(projection=True)
    return raw, mne.events_from_annotations(raw, dict(square=1))[0]


def around(forward, center, radius=0.035):
    """Make a label of the sources near a point."""
    left, right = (
        mne.Label(
            s["vertno"][np.linalg.norm(s["rr"][s["vertno"]] - center, axis=1) < radius],
            hemi=h,
        )
        for s, h in zip(forward["src"], ("lh", "rh"), strict=True)
    )
    return left + right


def bump(times, center, width):
    """Make a Gaussian peak."""
    return np.exp(-0.5 * ((times - center) / width) ** 2)


def read_grasshopper(data_dir):
    """Read a sound's log amplitude, which is Gaussian, and spike counts, at 1 kHz."""
    folder = data_dir / "known_direction"
    sound = np.loadtxt(folder / "grasshopper_stimulus1.txt")[:, 1].reshape(-1, 20)
    spikes = np.loadtxt(folder / "grasshopper_spike_times1.txt").astype(int) // 1000
    return np.log(sound).mean(axis=1), np.bincount(spikes, minlength=len(sound))
