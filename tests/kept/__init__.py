"""Files that releases wrote, and what their objects returned in those releases.

Each method has a module with ``CASES``, which maps a name to a reader and a function
that fits, and ``outputs(name, fitted)``. Data come from plain seeded generators.
"""

import warnings
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
from scipy.signal import lfilter

FILES = Path(__file__).parents[1] / "files"
METHODS = "blind", "covariance", "emg", "inverse", "mvar", "mvarica"
# The modules whose files are kept, in each format version after the first.
_ALL = (*METHODS, "group", "sources")
LATER = {2: METHODS, 3: _ALL, 4: _ALL}
N_KEPT = 200  # values of each output


def coupled(n_channels, n_times, seed=0):
    """Draw coloured signals, each of which drives the next."""
    x = np.random.default_rng(seed).standard_normal((n_channels, n_times))
    for k, pole in enumerate(np.linspace(0.8, -0.3, n_channels)):
        x[k, 2:] += 0.5 * x[k - 1, :-2] * (k > 0)
        x[k] = lfilter([1], [1, -pole], x[k])
    return x


def eeg_raw(data, sfreq=100.0):
    """Wrap microvolts."""
    names = [f"E{k}" for k in range(len(data))]
    return mne.io.RawArray(1e-6 * data, mne.create_info(names, sfreq, "eeg"))


def events_at(samples, codes=(1,)):
    """Make events whose codes take turns."""
    return np.column_stack([samples, 0 * samples, np.resize(codes, len(samples))])


def attributes(fitted, names):
    """Get some attributes by name."""
    return {name: getattr(fitted, name) for name in names.split()}


@contextmanager
def quietly():
    """Ignore what fits doubt about such small data."""
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")
        yield


def digest(value, name=""):
    """Reduce any result to a flat dict of small arrays."""
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        value = dict(enumerate(value))
    elif hasattr(value, "vertices"):
        vertices = np.concatenate(value.vertices)
        value = dict(data=value.data, times=value.times, vertices=vertices)
    elif hasattr(value, "get_data"):
        names = getattr(value, "ch_names", None) or value.names
        value = dict(data=value.get_data(), names=names)
    if isinstance(value, dict):
        parts = [digest(item, f"{name}/{key}") for key, item in value.items()]
        return {key: item for part in parts for key, item in part.items()}
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        return {name: np.array(str(array.tolist()))}
    kept = np.linspace(0, array.size - 1, min(array.size, N_KEPT)).astype(int)
    # The key holds the shape, so that this is compared too.
    return {f"{name} {array.shape}": array.ravel()[kept] * 1.0}
