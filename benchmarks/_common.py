"""What the benchmarks share: the real head model, timing and tables."""

import runpy
import sys
import time
import tracemalloc
from functools import cache
from pathlib import Path

import mne
import numpy as np

import mne_dynamics as md

_REAL_DATA = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "real_data.py"))
DATA = _REAL_DATA["Recordings"](sys.exit)
SUBJECTS = Path(DATA, "subjects")
mne.set_log_level("ERROR")


@cache
def read_auditory():
    """Read the left- and right-ear averages and their noise covariance."""
    evokeds = mne.read_evokeds(DATA / "meg_auditory/auditory-ave.fif", None, (None, 0))
    return evokeds, mne.read_cov(DATA / "meg_auditory/noise-cov.fif")


@cache
def empty_room():
    """Read the covariance of the auditory recording's empty room."""
    return mne.read_cov(DATA / "meg_auditory/empty_room-cov.fif")


def visual_raw():
    """Read the visual EEG, with an average reference."""
    raw = mne.io.read_raw(DATA / "eeg_visual/test_raw.set", preload=True)
    montage = mne.channels.read_custom_montage(DATA / "eeg_visual/test_chans.locs")
    raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
    raw.set_montage(montage).drop_channels(["EOG1", "EOG2"])
    return raw.set_eeg_reference(projection=True)


def visual_epochs(raw, event="square", tmax=0.75):
    """Cut the visual EEG around its stimuli, or around its responses."""
    events = mne.events_from_annotations(raw, {event: 1})[0]
    return mne.Epochs(raw, events, tmin=-0.25, tmax=tmax, preload=True)


def visual_forward(info, center="auto", radius="auto"):
    """Compute a forward solution for a 15 mm grid in a sphere."""
    sphere = mne.make_sphere_model(center, radius, info)
    src = mne.setup_volume_source_space(pos=15.0, sphere=sphere, exclude=20.0)
    return mne.make_forward_solution(info, None, src, sphere)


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
def real_forward(spacing, picks="meg", misplaced=None):
    """Compute a forward solution for the auditory sensors on fsaverage5.

    ``misplaced`` is the seed of an error of coregistration, of 4 mm and 3 degrees.
    Each electrode is then also off by 3 mm on each axis, and the skull conducts twice
    as well.
    """
    info = read_auditory()[0][0].copy().pick(picks).info
    if misplaced is not None:
        info = md.simulation.misplace_head(info, scatter=0.003, rng=misplaced)
    src = mne.setup_source_space(
        "fsaverage5", spacing, subjects_dir=SUBJECTS, add_dist="patch"
    )
    trans = mne.read_trans(DATA / "meg_auditory/fsaverage5-trans.fif")
    if picks == "meg":
        surfaces = SUBJECTS / "fsaverage5/bem/fsaverage5-1280-bem.fif"
        bem = mne.make_bem_solution(mne.read_bem_surfaces(surfaces))
    else:
        # MNE looks for sources outside a sphere in MRI coordinates, so use the head's.
        if trans["from"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD:
            trans = mne.transforms.invert_transform(trans)
        for part in src:
            part["rr"] = mne.transforms.apply_trans(trans, part["rr"])
            part["nn"] = mne.transforms.apply_trans(trans, part["nn"], move=False)
        # A sphere whose brain layer holds all of the cortex.
        points, trans = np.concatenate([part["rr"] for part in src]), None
        center = (points.max(axis=0) + points.min(axis=0)) / 2
        radius = np.linalg.norm(points - center, axis=1).max() / 0.88
        skull = 0.004 if misplaced is None else 0.008
        bem = mne.make_sphere_model(center, radius, sigmas=(0.33, 1, skull, 0.33))
    return mne.make_forward_solution(info, trans, src, bem)


def known_directions():
    """Read pairs of signals whose first drives the second, each with its rate."""
    folder = DATA / "known_direction"
    sound = np.loadtxt(folder / "grasshopper_stimulus1.txt")[:, 1]
    spikes = np.loadtxt(folder / "grasshopper_spike_times1.txt") / 1e6
    body = np.loadtxt(folder / "SFI-heartRate_breathVol_bloodOx.txt", comments="%")
    pairs = {}
    for name, values in ("Sound in dB", np.log(sound)), ("Sound's amplitude", sound):
        for rate in 400, 1000:
            counts = np.histogram(spikes, 10 * rate, (0, 10))[0]
            level = values.reshape(len(counts), -1).mean(axis=1)
            pairs[f"{name}, spikes, at {rate} Hz"] = np.array([level, counts]), rate
    return pairs | {"Breathing, heart rate": (body[2349:3550, [1, 0]].T, 2)}


def eloreta(evoked, forward, cov, **options):
    """Give eLORETA's vector currents, as MNE's tutorials set it up."""
    operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov)
    return mne.minimum_norm.apply_inverse(
        evoked, operator, 1 / 9, "eLORETA", pick_ori="vector", **options
    )


def replication(first, second):
    """Give the cosine of two vector estimates after time 0, and the area of both.

    The area is (Σ p)² / Σ p², in sources, for the power p of each.
    """
    a, b = (stc.data[..., stc.times > 1e-9] for stc in (first, second))
    power = np.sum(a**2 + b**2, axis=(1, 2))
    cosine = np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
    return cosine, power.sum() ** 2 / np.sum(power**2)


def run_parts(*parts):
    """Run the functions that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()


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
