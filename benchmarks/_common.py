"""What the benchmarks share: the real head model, timing and tables."""

import os
import time
import tracemalloc
from functools import cache
from pathlib import Path

import mne
import numpy as np

DATA = Path(
    os.environ.get("MNE_DYNAMICS_DATA", Path(__file__).parents[2] / "shared" / "data")
)
SUBJECTS = DATA / "subjects"
mne.set_log_level("ERROR")


@cache
def read_auditory():
    """Read the left- and right-ear averages and their noise covariance."""
    evokeds = mne.read_evokeds(DATA / "meg_auditory/auditory-ave.fif", None, (None, 0))
    return evokeds, mne.read_cov(DATA / "meg_auditory/noise-cov.fif")


def real_info(picks, sfreq):
    """Get the sensors of the auditory recording, at another sampling rate."""
    recorded = read_auditory()[0][0].copy().pick(picks)
    info = mne.create_info(recorded.ch_names, sfreq, recorded.get_channel_types())
    for new, old in zip(info["chs"], recorded.info["chs"], strict=True):
        new.update(loc=old["loc"], coil_type=old["coil_type"])
    info["dev_head_t"] = recorded.info["dev_head_t"]
    blank = mne.EvokedArray(recorded.data, info)
    return blank.add_proj([p for p in recorded.info["projs"]]).info


@cache
def real_forward(spacing, picks="meg"):
    """Compute a forward solution for the auditory sensors on fsaverage5."""
    info = read_auditory()[0][0].copy().pick(picks).info
    src = mne.setup_source_space(
        "fsaverage5", spacing, subjects_dir=SUBJECTS, add_dist="patch"
    )
    trans = mne.read_trans(DATA / "meg_auditory/fsaverage5-trans.fif")
    if picks == "meg":
        surfaces = SUBJECTS / "fsaverage5/bem/fsaverage5-1280-bem.fif"
        bem = mne.make_bem_solution(mne.read_bem_surfaces(surfaces))
    else:
        # A sphere whose brain layer holds all of the cortex.
        points = np.concatenate([part["rr"] for part in src])
        if trans["from"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD:
            trans = mne.transforms.invert_transform(trans)
        points = mne.transforms.apply_trans(trans, points)
        center = (points.max(axis=0) + points.min(axis=0)) / 2
        radius = np.linalg.norm(points - center, axis=1).max() / 0.88
        bem = mne.make_sphere_model(center, radius)
    return mne.make_forward_solution(info, trans, src, bem)


def timed(function, repeats=1):
    """Give the shortest of a few run times, in seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def print_row(*cells):
    """Print one row of a Markdown table."""
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def print_head(*titles):
    """Start a Markdown table."""
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def peak_memory(function):
    """Give the most memory that Python and NumPy allocate in a call, in GB."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9
