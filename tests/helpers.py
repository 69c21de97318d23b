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
