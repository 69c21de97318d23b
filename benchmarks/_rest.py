"""PhysioNet's resting and motor EEG on the template, with sources to add to it."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
from _common import DATA, SUBJECTS

SFREQ = 160
FOLDER = Path(DATA, "eeg_rest_motor")
NUMBERS = sorted({int(path.name[1:4]) for path in FOLDER.glob("*.edf")})
EYES_OPEN, EYES_CLOSED, FISTS = 1, 2, (3, 7, 11)


def read_run(subject, run):
    """Read a run, with an average reference."""
    raw = mne.io.read_raw_edf(FOLDER / f"S{subject:03}R{run:02}.edf", preload=True)
    mne.datasets.eegbci.standardize(raw)
    raw.set_montage("colin27_1005").set_eeg_reference(projection=True)
    return raw.apply_proj().crop(0, raw.times[-1] - 1)


@cache
def template_forward(spacing="ico3", skull=0.006):
    """Compute the forward solution in three layers, with the skull's S/m."""
    layers = mne.read_bem_surfaces(
        SUBJECTS / "fsaverage5/bem/fsaverage5-1280x3-bem.fif"
    )
    layers[1]["sigma"] = skull
    src = mne.setup_source_space("fsaverage5", spacing, "white", SUBJECTS, False)
    info, bem = read_run(NUMBERS[0], EYES_OPEN).info, mne.make_bem_solution(layers)
    return mne.make_forward_solution(info, "fsaverage", src, bem)


@cache
def _other_head():
    fixed = mne.convert_forward_solution(template_forward("ico4", 0.012), True, True)
    gain = fixed["sol"]["data"] - fixed["sol"]["data"].mean(axis=0)
    return gain, fixed["source_nn"], fixed["source_rr"]


def hidden_source(rng):
    """Draw a source of a finer grid, under a skull that conducts twice as well.

    It is among the half that the electrodes see best. Gives its topography, its
    direction and its position.
    """
    gain, normals, points = _other_head()
    norms = np.linalg.norm(gain, axis=0)
    k = rng.choice(np.flatnonzero(norms > np.median(norms)))
    return gain[:, k], normals[k], points[k]
