"""Changes of induced power in real EEG, beside DICS.

Usage: python benchmarks/kalman_power.py [location|errors|real|cost]
"""

from functools import cache, partial
from itertools import product

import mne
import numpy as np
from _common import peak_memory, print_head, print_row, run_parts, timed
from _rest import (
    EYES_CLOSED,
    EYES_OPEN,
    FISTS,
    NUMBERS,
    SFREQ,
    hidden_source,
    read_run,
    template_forward,
)
from mne.beamformer import apply_dics_csd, make_dics
from mne.time_frequency import csd_multitaper
from scipy.signal import butter, sosfiltfilt

import mne_dynamics as md
from mne_dynamics._data.cortex import source_positions

BETA, CONTRAST = dict(fmin=15, fmax=25), {2: 1, 1: -1}
SEEDS, N_RUNS, LEVEL = range(10, 14), 500, 0.05


@cache
def resting(subject):
    """Cut both minutes of rest into 100 trials of 1 s, and give their info."""
    runs = [read_run(subject, run).filter(1, None) for run in (EYES_OPEN, EYES_CLOSED)]
    data = np.hstack([raw.get_data(stop=50 * SFREQ) for raw in runs])
    return np.array(np.hsplit(data, 100)), runs[0].info


def as_epochs(data, info, codes):
    """Make epochs from -0.4 s."""
    events = np.column_stack([range(len(codes)), [0] * len(codes), codes])
    return mne.EpochsArray(data, info, events, -0.4)


@cache
def inverse(spacing="ico3"):
    """Fit on any recording: a test takes only the sources and the whitening from it."""
    raw = read_run(NUMBERS[0], EYES_OPEN).crop(0, 10)
    cov = mne.make_ad_hoc_cov(raw.info)
    return md.KalmanEMInverse(template_forward(spacing), cov, tol=1).fit(raw)


def dics(epochs, fmin, fmax, spacing="ico3"):
    """Give the dB of code 2 over code 1, through one filter as in MNE's tutorials."""
    csds = [
        csd_multitaper(epochs[epochs.events[:, 2] == code], fmin, fmax).mean()
        for code in (1, 2)
    ]
    common = csd_multitaper(epochs, fmin, fmax).mean()
    options = dict(pick_ori="max-power", real_filter=True, rank="info")
    filters = make_dics(epochs.info, template_forward(spacing), common, **options)
    first, second = (apply_dics_csd(csd, filters)[0].data[:, 0] for csd in csds)
    return 10 * np.log10(second / first)


def with_a_fall(subject, seed, size):
    """Add beta at ``size`` times the band's amplitude, and half that in condition 2."""
    (data, info), rng = resting(subject), np.random.default_rng([subject, seed])
    topography, _, point = hidden_source(rng)
    band = butter(4, tuple(BETA.values()), "band", fs=SFREQ, output="sos")
    course = sosfiltfilt(band, rng.standard_normal(100 * SFREQ)).reshape(100, 1, -1)
    added, codes = topography[:, None] * course, rng.permutation(np.repeat([1, 2], 50))
    added *= size * sosfiltfilt(band, data).std() / added.std() / codes[:, None, None]
    return as_epochs(data + added, info, codes), point


def location():
    """Place the largest fall, and count the sources that reach half of it."""
    points = template_forward()["source_rr"]
    titles = "mean error (mm)", "median", "area", "significant (%)", "their area"
    print_head("Amplitude", "Method", *titles)
    for size in 0.1, 0.2, 0.4:
        rows, found = dict(test_power=[], DICS=[]), []
        for subject, seed in product(NUMBERS, SEEDS):
            epochs, point = with_a_fall(subject, seed, size)
            change, p = inverse().test_power(epochs, CONTRAST, rng=seed, **BETA)
            found.append(np.sum(p.data <= LEVEL))
            maps = change.data[:, 0], dics(epochs, **BETA)
            for row, x in zip(rows.values(), maps, strict=True):
                error = 1e3 * np.linalg.norm(points[x.argmin()] - point)
                row.append([error, np.sum(x < x.min() / 2)])
        tests = [100 * np.mean(np.greater(found, 0)), np.median(found)], ["", ""]
        for (name, row), test in zip(rows.items(), tests, strict=True):
            print_row(size, name, np.mean(row, 0)[0], *np.median(row, 0), *test)


def null_epochs(seed, counts, noise=0.0, response=0.0, steady=False):
    """Label trials at random. In code 2 a channel gains ``noise`` times its RMS."""
    (data, info), rng = resting(NUMBERS[seed % 6]), np.random.default_rng(seed)
    codes, channel = rng.permutation(np.repeat([1, 2], counts)), rng.integers(64)
    if steady:
        # Random phases keep the cross-spectrum of one run, and make it stationary.
        spectra = np.fft.rfft(np.hstack(data[50 * (seed // 6 % 2) :][:50]))
        spectra *= np.exp(2j * np.pi * rng.random(spectra.shape[1]))
        data = np.array(np.hsplit(np.fft.irfft(spectra), 50))
    elif len(codes) < len(data):
        # Labels do not move a baseline, so each trial is cut at random from 2 s.
        pairs, starts = np.dstack([data[::2], data[1::2]]), rng.integers(SFREQ, size=50)
        data = np.array(
            [x[:, k : k + SFREQ] for x, k in zip(pairs, starts, strict=True)]
        )
    extra = np.zeros_like(data)
    extra[codes == 2, channel] = rng.standard_normal((counts[1], SFREQ))
    extra *= noise * np.median(data[:, channel].std(axis=1))
    if response:
        times, topography = np.arange(SFREQ) / SFREQ - 0.4, hidden_source(rng)[0]
        wave = np.exp(-(((times - 0.2) / 0.1) ** 2)) * np.sin(40 * np.pi * times)
        extra += response * data.std() * np.outer(topography / topography.std(), wave)
    return as_epochs(data + extra - extra.mean(axis=1, keepdims=True), info, codes)


def errors():
    """Measure the family-wise error in real EEG, on a coarse grid for speed."""
    print_head(f"No change, {N_RUNS} runs", "family-wise error (%)")
    between, windows = dict(contrast=CONTRAST), dict(baseline=(None, 0), window=0.2)
    evoked = dict(counts=[25, 25], response=1)
    for name, scene, options in (
        ("Random labels, 50 and 50 trials", dict(counts=[50, 50]), between),
        ("Random labels, 80 and 20 trials", dict(counts=[80, 20]), between),
        ("The 20 with a noisier channel", dict(counts=[80, 20], noise=1), between),
        ("The same, by three times as much", dict(counts=[80, 20], noise=3), between),
        ("A baseline and an evoked response", evoked, windows),
        ("The same in steady noise", evoked | dict(steady=True), windows),
    ):
        test = partial(
            inverse("ico2").test_power, n_permutations=199, **BETA, **options
        )
        least = [
            test(null_epochs(k, **scene), rng=k)[1].data.min() for k in range(N_RUNS)
        ]
        print_row(name, 100 * np.mean(np.array(least) <= LEVEL + 1e-9))


def real():
    """Close the eyes, and move a fist."""
    forward = template_forward()
    points = 1e3 * mne.transforms.apply_trans(
        mne.transforms.invert_transform(forward["mri_head_t"]),
        source_positions(forward["src"]),
    )
    print_head("Closed less open", "largest rise (dB)", "MNI x", "y", "z", "p")
    for subject in NUMBERS:
        epochs = as_epochs(*resting(subject), np.repeat([1, 2], 50))
        change, p = inverse().test_power(epochs, CONTRAST, fmin=8, fmax=12, rng=0)
        k = change.data.argmax()
        print_row(subject, change.data.max(), *points[k].round(), p.data[k, 0])

    raw = mne.concatenate_raws([read_run(26, run) for run in FISTS]).filter(1, None)
    events = mne.events_from_annotations(raw, dict(T1=1, T2=2))[0]
    epochs = mne.Epochs(raw, events, tmin=0.5, tmax=3.5, baseline=None, preload=True)
    band, hands = dict(fmin=8, fmax=30), [[-36, -20, 64], [36, -20, 64]]
    change, p = inverse().test_power(epochs, CONTRAST, rng=0, **band)
    print_head(
        "Right less left fist", "fall to the left hand area (mm)", "rise to the right"
    )
    for name, x in ("test_power", change.data[:, 0]), ("DICS", dics(epochs, **band)):
        print_row(
            name, *np.linalg.norm(points[[x.argmin(), x.argmax()]] - hands, axis=1)
        )
    print_row("p", *p.data[[change.data.argmin(), change.data.argmax()], 0])


def cost():
    """Time 100 trials at ico-4, with 1000 permutations."""
    epochs = with_a_fall(NUMBERS[0], 0, 0.2)[0]
    ours = partial(inverse("ico4").test_power, epochs, CONTRAST, **BETA)
    seconds = timed(ours, 3), timed(partial(dics, epochs, spacing="ico4", **BETA), 3)
    print_head("test_power (s)", "DICS (s)", "ratio", "memory (GB)")
    print_row(*seconds, seconds[0] / seconds[1], peak_memory(ours))


if __name__ == "__main__":
    run_parts(location, errors, real, cost)
