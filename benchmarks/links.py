"""The error rates and the power of the tests and intervals of MVAR.

Usage: python benchmarks/links.py [confounds] [real] [whiteness] [compare] [bands]
       [unequal] [windows] [short] [delays] [direction]
"""

import warnings
from itertools import product

import mne
import numpy as np
from _common import DATA, known_directions, print_head, print_row, run_parts
from scipy import stats
from scipy.signal import fftconvolve, lfilter

import mne_dynamics as md
from mne_dynamics._ar.autoregression import Process, Regression
from mne_dynamics._ar.lags import lag_sums
from mne_dynamics.mvar._links import adjust
from mne_dynamics.mvar._measures import MEASURES, measure
from mne_dynamics.mvar._space import make_space

SFREQ, SEED = 250, 1000


def signals(rng, *shape, link=0.0):
    """Draw autoregressions (..., channels, times); the first may drive the second."""
    e = rng.standard_normal((*shape[:-1], shape[-1] + 100))
    e[..., 1, :] += link * lfilter([0, 1], [1, -0.9, 0.3], e[..., 0, :])
    return lfilter([1], [1, -0.9, 0.3], e)[..., 100:]


def wrap(x, sfreq=SFREQ):
    """Make Raw or Epochs."""
    kind = mne.io.RawArray if x.ndim == 2 else mne.EpochsArray
    return kind(x, mne.create_info(x.shape[-2], sfreq, "eeg"))


def line_noise(rng, link, size, drift=0.0):
    """Add 50 Hz, whose frequency may wander by so many hertz."""
    t = np.arange(12_000) / SFREQ
    phase = 2 * np.pi * (50 * t + drift * 3 * np.sin(t / 3)) + rng.uniform(0, 7, (4, 1))
    return signals(rng, 4, 12_000, link=link) + size * np.sin(phase)


def spliced(rng, link):
    """Add 50 Hz whose phase jumps every 3 s, as where recordings were joined."""
    jumps = np.roll(rng.uniform(0, 7, 16).repeat(750), 110) + rng.uniform(0, 7, (4, 1))
    line = np.sin(2 * np.pi * 50 * np.arange(12_000) / SFREQ + jumps)
    return wrap(signals(rng, 4, 12_000, link=link) + line)


def deflection(rng, times):
    """Make a response, at another latency in each channel."""
    return 4 * np.exp(-0.5 * ((times - rng.uniform(60, 75, (4, 1))) / 3) ** 2)


def response(rng, link, variation=0.0):
    """Add it to trials, in which its size and latency may vary."""
    sizes, shifts = rng.normal(0, variation, (2, 60, 1, 1))
    added = (1 + sizes) * deflection(rng, np.arange(200) - 4 * shifts)
    return wrap(signals(rng, 60, 4, 200, link=link) + added)


def glitches(rng, link):
    """Add 15 spikes, which reach the channels one after another."""
    x = signals(rng, 4, 12_000, link=link)
    x[np.arange(4), rng.integers(11_990, size=(15, 1)) + np.arange(4)] += 15
    return wrap(x)


def drift(rng, link):
    """Add a slope to each channel."""
    slopes = rng.normal(size=(4, 1)) * np.linspace(0, 10, 12_000)
    return wrap(signals(rng, 4, 12_000, link=link) + slopes)


def spread(rng, link):
    """Mix rhythms, and a linked pair, so that each channel also sees its neighbours."""
    x = signals(rng, 4, 12_000, link=3 * link)
    for angle, center in zip(
        rng.uniform(0.2, 1.2, 12), np.linspace(0, 3, 12), strict=True
    ):
        rhythm = lfilter(
            [1], [1, -1.8 * np.cos(angle), 0.81], rng.standard_normal(12_000)
        )
        x += (
            np.exp(-0.5 * (np.arange(4)[:, None] - center) ** 2) * rhythm / rhythm.std()
        )
    return wrap(x)


def noisy(rng, link):
    """Add sensor noise at half the signals' size, to a chain of two strong links."""
    x = md.simulation.simulate_chain(120, rng=rng)[0].get_data()
    return wrap(x + 0.5 * x.std(axis=1, keepdims=True) * rng.standard_normal(x.shape))


def bursts(rng, link):
    """Let two channels grow larger together, for a quarter of a second at a time."""
    x = signals(rng, 4, 12_000, link=link)
    e = lfilter([1, -0.9, 0.3], [1], x)
    e[:2] *= rng.lognormal(0, 0.5, 200).repeat(60)
    return wrap(lfilter([1], [1, -0.9, 0.3], e))


def band_passed(rng, link):
    """Filter from 1 to 60 Hz, which leaves half the samples, so double the link."""
    return wrap(signals(rng, 4, 12_000, link=2 * link)).filter(1, 60, method="iir")


CASES = {
    "Sound data": (lambda r, k: wrap(signals(r, 4, 12_000, link=k)), {}, {}),
    "Line noise": (lambda r, k: wrap(line_noise(r, k, 0.3)), {}, {}),
    "Strong line noise that drifts": (
        lambda r, k: wrap(line_noise(r, k, 5, 0.05)),
        {},
        {},
    ),
    "Line noise in epochs": (
        lambda r, k: wrap(line_noise(r, k, 0.5).reshape(4, 75, -1).swapaxes(0, 1)),
        {},
        {},
    ),
    "Line noise with splices": (spliced, {}, {}),
    "Drift": (drift, {}, {}),
    "Spikes in all channels": (glitches, {}, {}),
    "Evoked response": (response, {}, {}),
    "A response that varies, less its average": (
        lambda r, k: response(r, k, 0.5),
        dict(subtract_evoked=True),
        {},
    ),
    "Responses at a fixed rate in Raw": (
        lambda r, k: wrap(
            signals(r, 4, 12_000, link=k) + deflection(r, np.arange(12_000) % 200)
        ),
        {},
        {},
    ),
    "Epochs that overlap by half": (
        lambda r, k: mne.make_fixed_length_epochs(
            wrap(signals(r, 4, 12_000, link=k)), 1, overlap=0.5, preload=True
        ),
        {},
        {},
    ),
    "Trials of unequal variance": (
        lambda r, k: wrap(
            signals(r, 60, 4, 200, link=k) * r.lognormal(0, 0.5, (60, 1, 1))
        ),
        {},
        {},
    ),
    "Bursts in two channels": (bursts, {}, {}),
    "Average of 3 trials subtracted": (
        lambda r, k: wrap(signals(r, 3, 4, 4000, link=k)),
        dict(subtract_evoked=True),
        {},
    ),
    "Band-passed, at order 5": (band_passed, dict(order=5), {}),
    "Sensor noise": (noisy, {}, {}),
    "The same with sensor_noise": (noisy, dict(order=2, sensor_noise=True), {}),
    "Field spread": (spread, {}, {}),
    "The same with time_reversed": (spread, {}, dict(time_reversed=True)),
}


def plain_pvalues(model, inst):
    """Make the textbook F test at the model's order, as [source, target]."""
    x = (
        inst.get_data()
        .reshape(-1, len(inst.ch_names), len(inst.times))
        .transpose(2, 0, 1)
    )
    x = x - x.mean(axis=1, keepdims=True) * model.subtract_evoked
    n, order = x.shape[2], model.order_
    sums = lag_sums([x / x.std(axis=(0, 1))], order)
    values, dof = Regression(sums, n, 0).f_statistics(np.eye(n))
    return stats.f.sf(values.T, order, dof)


def tested(inst, settings, options):
    """Give the plain and our p-values, and whether there was a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        with mne.use_log_level("warning"):
            model = md.MVAR(**settings).fit(inst)
            ours = model.test_links(inst, correction=None, **options).get_data("dense")
    return plain_pvalues(model, inst), ours, bool(caught)


def confounds(n_runs=50, first=1000):
    """Test one weak link and eleven absent ones, in 48 s of four channels."""
    print_head("data", "false, plain F (%)", "false (%)", "true (%)", "warned (%)")
    for name, (make, settings, options) in CASES.items():
        absent, rows = ~np.eye(4, dtype=bool), []
        absent[0, 1], absent[1, 2] = False, make is not noisy
        for seed in range(first, first + n_runs):
            plain, ours, warned = tested(
                make(np.random.default_rng(seed), 0.025), settings, options
            )
            false = [np.mean(p[absent] < 0.05) for p in (plain, ours)]
            rows.append([*false, ours[0, 1] < 0.05, warned])
        print_row(name, *100 * np.mean(rows, axis=0))


BANDS = {
    "unfiltered": None,
    "0.5-40 Hz": dict(l_freq=0.5, h_freq=40),
    "1-30 Hz, IIR": dict(l_freq=1, h_freq=30, method="iir"),
    "8-13 Hz": dict(l_freq=8, h_freq=13),
}
RECORDINGS = {
    "Motor cues": "eeg_motor_cue/cue-epo.fif",
    "Spatial cues": "eeg_spatial_cue/cue-epo.fif",
    "Key presses": "eeg_keypress/keypress-epo.fif",
    "Flicker": "eeg_ssvep/ssvep-epo.fif",
    "Visual task": "eeg_visual/test_raw.set",
    "Foot movements": "eeg_emg_foot/dorsiflexion_raw.fif",
    "Subjects' averages, sounds": "group_auditory/ad-sta.set",
    "Subjects' averages, words": "group_words/words-ave.fif",
}


def read_eeg(file):
    """Read a recording, or subjects' averages to one condition as trials."""
    if file.endswith("ave.fif"):
        evokeds = mne.read_evokeds(DATA / file)[::2]
        return wrap(np.array([each.data for each in evokeds]), evokeds[0].info["sfreq"])
    if file.startswith("group"):
        return mne.read_epochs_eeglab(DATA / file).pick("eeg")
    read = mne.read_epochs if file.endswith("epo.fif") else mne.io.read_raw
    return read(DATA / file, preload=True).pick("eeg")


def apart(rng, x, sfreq, n=4):
    """Take channels from different trials, or 30 s of each from a moment of its own."""
    picks = rng.choice(x.shape[-2], n, replace=False)
    if x.ndim == 3:
        # No two channels have one trial, nor two pairs of channels one pair of trials.
        order, shifts = rng.permutation(len(x)), 2 ** np.arange(n)
        return np.stack(
            [x[np.roll(order, k)[:80], c] for k, c in zip(shifts, picks, strict=True)],
            1,
        )
    size, length = x.shape[1] // n, round(30 * sfreq)
    starts = size * np.arange(n) + rng.integers(size - length, size=n)
    return x[picks[:, None], starts[:, None] + np.arange(length)]


def real(n_runs=60, seed=3000):
    """Count the links among four channels of real EEG that cannot have any.

    The runs take turns at order 5, order 10 and the order that BIC chooses.
    """
    print_head("recording", "band", "plain F (%)", "ours (%)", "warned (%)")
    for name, file in RECORDINGS.items():
        inst = read_eeg(file)
        for band, options in BANDS.items():
            x = (inst.copy().filter(**options) if options else inst).get_data()
            sfreq, rows = inst.info["sfreq"], []
            for run, rng in enumerate(np.random.default_rng(seed).spawn(n_runs)):
                order = (5, 10, "bic")[run % 3]
                settings = dict(order=order, subtract_evoked=x.ndim == 3)
                *both, warned = tested(wrap(apart(rng, x, sfreq), sfreq), settings, {})
                false = [np.mean(p[~np.eye(4, dtype=bool)] < 0.05) for p in both]
                rows.append([*false, warned])
            print_row(name, band, *100 * np.mean(rows, axis=0))


def whiteness(n_runs=100):
    """Count the rejections of models whose order suffices, and of order 1."""
    print_head("trials × channels × samples", "order", "rejected (%)")
    for shape, order in (
        ((60, 20, 100), 10),
        ((60, 4, 50), 5),
        ((20, 3000), 10),
        ((4, 3000), 2),
        ((60, 4, 50), 1),
    ):
        pvalues = []
        for seed in range(n_runs):
            inst = wrap(signals(np.random.default_rng(seed), *shape))
            pvalues.append(md.MVAR(order).fit(inst).test_whiteness(inst)[1])
        print_row(
            " × ".join(map(str, shape)), order, 100 * np.mean(np.less(pvalues, 0.05))
        )


def compare(n_runs=60):
    """Compare 30 with 90 trials by PDC; any p < 0.05 among all links counts."""
    eeg = mne.io.read_raw(DATA / "eeg_visual/test_raw.set", preload=True).filter(
        1, None
    )
    trials = mne.make_fixed_length_epochs(eeg, 1).get_data(picks=[3, 13, 21, 30])

    def simulated(link, gain):
        return lambda rng: (
            gain * signals(rng, 30, 4, 128, link=link),
            signals(rng, 90, 4, 128, link=0.2),
        )

    def with_rhythm(rng, n_trials, channel):
        x = signals(rng, n_trials, 4, 228, link=0.2)
        x[:, channel] = lfilter([1], [1, -1.7, 0.9], x[:, channel])
        return x[..., 100:]

    def noisier(rng, n_trials, gains):
        e = rng.standard_normal((n_trials, 4, 228)) * gains
        e[:, 1] += 0.2 * lfilter([0, 1], [1, -0.9, 0.3], e[:, 0])
        return lfilter([1], [1, -0.9, 0.3], e)[..., 100:]

    def with_white_noise(rng, n_trials, size):
        x = signals(rng, n_trials, 4, 128, link=0.2)
        x[:, 2:] += size * rng.standard_normal(x[:, 2:].shape)
        return x

    def apart_and_noisier(rng):
        x = apart(rng, trials, 128)
        x[:20] += 1.5 * x.std() * rng.standard_normal(x[:20].shape)
        return x[:20], x[20:]

    print_head("conditions", "runs with a difference (%)")
    for name, make in {
        "The same": simulated(0.2, 1),
        "One is three times as large": simulated(0.2, 3),
        "One unlinked channel is": simulated(0.2, np.c_[[1, 1, 1, 3]]),
        "The link's target is": simulated(0.2, np.c_[[1, 3, 1, 1]]),
        "The same, 6 trials less their average": lambda r: (
            signals(r, 6, 4, 128, link=0.2),
            signals(r, 90, 4, 128, link=0.2),
        ),
        "A rhythm moves to another channel": lambda r: (
            with_rhythm(r, 30, 2),
            with_rhythm(r, 90, 3),
        ),
        "Real EEG, split at random": lambda r: np.split(
            r.permutation(trials)[:120], [30]
        ),
        "Unequal: the rare one's source has larger innovations": lambda r: (
            noisier(r, 20, np.c_[[2, 1, 1, 1]]),
            noisier(r, 80, 1),
        ),
        "Unequal: the rare one's trials vary in size": lambda r: (
            noisier(r, 20, r.lognormal(0, 0.6, (20, 1, 1))),
            noisier(r, 80, 1),
        ),
        "Unequal: the rare one has sensor noise in unlinked channels": lambda r: (
            with_white_noise(r, 20, 2),
            with_white_noise(r, 80, 0),
        ),
        "Unequal: the common one has": lambda r: (
            with_white_noise(r, 20, 0),
            with_white_noise(r, 80, 2),
        ),
        "Unequal: unrelated real EEG, the rare one with noise": apart_and_noisier,
        "A link of 0.26 against 0.2": simulated(0.26, 1),
    }.items():
        found = []
        for seed in range(n_runs):
            a, b = map(wrap, make(np.random.default_rng(seed)))
            options = dict(freqs=np.arange(0, 125, 8), n_permutations=99, rng=seed)
            model = md.MVAR(3, subtract_evoked="average" in name)
            p = md.compare_connectivity(model, a, b, "pdc", **options)[1]
            found.append(p.get_data().min() <= 0.05)
        print_row(name, 100 * np.mean(found))


def unequal(n_runs=100):
    """Give each test 100 trials, of which the first ones may have more noise."""
    links, freqs = ~np.eye(3, dtype=bool), [8, 24, 60]

    def false_links(model, **options):
        def rate(x, count, rng):
            p = model.fit(wrap(x)).test_links(wrap(x), correction=None, **options)
            return np.mean(p.get_data("dense")[links] <= 0.05)

        return rate

    def whiteness(x, count, rng):
        return md.MVAR(2).fit(wrap(x)).test_whiteness(wrap(x))[1] <= 0.05

    def bands(x, count, rng):
        options = dict(freqs=freqs, n_resamples=100, rng=rng)
        lower, _ = md.MVAR(2).fit(wrap(x)).confidence_bands(wrap(x), "pdc", **options)
        return np.mean(lower.get_data("dense")[links] > 0)

    def comparison(x, count, rng):
        options = dict(freqs=freqs, n_permutations=99, rng=rng)
        both = wrap(x[:count]), wrap(x[count:])
        p = md.compare_connectivity(md.MVAR(2), *both, "pdc", **options)[1]
        return p.get_data().min() <= 0.05

    scenes = [(50, 1), (20, 1), (20, 1.5), (20, 3)]
    print_head("false (%)", *(f"{k} trials at {gain} times" for k, gain in scenes))
    for name, (test, share) in {
        "test_links": (false_links(md.MVAR(2)), 2),
        "with surrogates": (false_links(md.MVAR(2), n_surrogates=39, rng=0), 2),
        "with time reversal": (false_links(md.MVAR(2), time_reversed=True), 2),
        "in windows": (false_links(md.SlidingMVAR(2, window=0.1, step=0.1)), 4),
        "test_whiteness": (whiteness, 1),
        "confidence_bands": (bands, 4),
        "compare_connectivity": (comparison, 1),
    }.items():
        rates = []
        for count, gain in scenes:
            gains, found = np.where(np.arange(100) < count, gain, 1), []
            for rng in np.random.default_rng(SEED).spawn(n_runs // share):
                x = signals(rng, 100, 3, 50) * gains[:, None, None]
                found.append(test(x, count, rng))
            rates.append(100 * np.mean(found))
        print_row(name, *rates)


def bands(n_runs=20):
    """Measure the coverage of 95% bands on the chain, where a measure is 0 or not."""
    freqs, links = np.arange(3, 50, 6), ~np.eye(4, dtype=bool)
    true = Process(md.simulation.simulate_chain(1)[1], 1e-12 * np.eye(4), np.zeros(4))
    space = make_space(true.autocovariances(0)[0], ["eeg"] * 4, None)
    print_head("measure", "covered where present (%)", "where absent (%)")
    for method in MEASURES:
        truth = measure(
            method, true.transformed(space.unmixing), space, freqs / 100, 100
        )
        truth, covered = (abs(truth) if method == "csd" else truth).T[links], []
        present = abs(truth) > 1e-8 * abs(truth).max()
        for seed in range(n_runs):
            raw = md.simulation.simulate_chain(30, rng=seed)[0]
            lower, upper = (
                bound.get_data("dense")[links]
                for bound in md.MVAR(2)
                .fit(raw)
                .confidence_bands(raw, method, freqs=freqs, n_resamples=100, rng=seed)
            )
            covered.append((lower <= truth * present) & (truth * present <= upper))
        covered = 100 * np.mean(covered, axis=0)
        print_row(method, covered[present].mean(), covered[~present].mean())


def passing(rng, link, size=0):
    """Make 60 trials of 1.2 s with a link from 0.4 to 0.8 s, and maybe a response."""
    e, times = rng.standard_normal((60, 3, 400)), np.arange(-100, 300)
    gate = link * ((times >= 100) & (times < 200))
    e[:, 1] += gate * lfilter([0, 1], [1, -0.9, 0.3], e[:, 0])
    x = lfilter([1], [1, -0.9, 0.3], e)[..., 100:]
    return (
        x + size * rng.normal(1, 0.3, (60, 1, 1)) * deflection(rng, np.arange(300))[:3]
    )


def windows(n_runs=100):
    """Test links in windows of 0.2 s. A run is false if any absent link passes."""
    motor = read_eeg(RECORDINGS["Motor cues"])
    real = [
        each.get_data() for each in (motor, motor.copy().filter(1, 30, method="iir"))
    ]
    print_head("data", "false runs (%)", "false, uncorrected (%)", "true windows (%)")
    for name, make in {
        "A passing link": lambda r: wrap(passing(r, 0.08)),
        "With a response that varies": lambda r: wrap(passing(r, 0.08, 1)),
        "With trials of unequal variance": lambda r: wrap(
            passing(r, 0.08) * r.lognormal(0, 0.5, (60, 1, 1))
        ),
        "Real EEG": lambda r: wrap(apart(r, real[0], 160, 3), 160),
        "Real EEG, 1-30 Hz": lambda r: wrap(apart(r, real[1], 160, 3), 160),
    }.items():
        rows = []
        for rng in np.random.default_rng(1000).spawn(n_runs):
            epochs = make(rng)
            model = md.SlidingMVAR(3, window=0.2, step=0.1, subtract_evoked=True)
            p = model.fit(epochs).test_links(epochs, correction=None).get_data("dense")
            absent = np.ones(p.shape, bool) & ~np.eye(3, dtype=bool)[..., None]
            off = abs(model.times_ - (np.inf if name.startswith("Real") else 0.6))
            absent[0, 1] = off > 0.29
            passed = adjust(p, "holm") < 0.05
            true = passed[0, 1, off < 0.11].mean() if off.min() < 1 else np.nan
            rows.append([passed[absent].any(), np.mean(p[absent] < 0.05), true])
        print_row(name, *100 * np.mean(rows, axis=0))
    covered = []
    coefs = np.array([0.9 * np.eye(3), -0.3 * np.eye(3)])
    coefs[0, 1, 0] = 0.2
    A = Process(coefs, np.eye(3), np.zeros(3)).whitening(np.array([10 / SFREQ]))[0]
    truth = abs(A[1, 0]) / np.linalg.norm(A[:, 0])
    for rng in np.random.default_rng(1000).spawn(n_runs):
        epochs = wrap(passing(rng, 0.2))
        model = md.SlidingMVAR(2, window=0.2, step=0.2).fit(epochs)
        bounds = model.confidence_bands(epochs, "pdc", freqs=[10], rng=rng)
        lower, upper = (each.get_data("dense")[0, 1, 0] for each in bounds)
        covered.append(((lower < truth) & (truth < upper))[2:4].tolist())
        covered[-1] += (lower[[0, 5]] == 0).tolist()
    print_head("95% bands cover the link (%)", "its absence (%)")
    print_row(*100 * np.mean(covered, axis=0).reshape(2, 2).mean(axis=1))


def short(n_runs=40):
    """Test unrelated signals in 2 s: windows of 30 s of real EEG, and simulations."""
    print_head("data", "false runs (%)", "uncorrected (%)", "bands without 0 (%)")
    visual = read_eeg(RECORDINGS["Visual task"]).filter(1, None)
    links = ~np.eye(3, dtype=bool)
    for name, inst in {
        "Visual task, above 1 Hz": visual,
        "Foot movements": read_eeg(RECORDINGS["Foot movements"]),
    }.items():
        x, sfreq, rows = inst.get_data(), inst.info["sfreq"], []
        for rng in np.random.default_rng(SEED).spawn(n_runs):
            raw = wrap(apart(rng, x, sfreq, 3), sfreq)
            model = md.SlidingMVAR(5, window=2, step=1).fit(raw)
            p = model.test_links(raw, correction=None).get_data("dense")[links]
            lower = (
                model.set_params(step=14)
                .fit(raw)
                .confidence_bands(
                    raw, "pdc", freqs=[5, 10, 20], n_resamples=100, rng=rng
                )[0]
            )
            excluded = np.mean(lower.get_data("dense")[links] > 0)
            rows.append([p.min() * p.size < 0.05, np.mean(p < 0.05), excluded])
        print_row(name, *100 * np.mean(rows, axis=0))
    print_head("2 s of three channels", "false (%)", "true (%)")
    links[0, 1], times = False, np.arange(2 * SFREQ) / SFREQ
    for name, (size, gain) in {
        "Sound data": (0, 1),
        "Faint line noise": (0.35, 1),
        "Weak line noise": (0.5, 1),
        "Strong line noise": (3, 1),
        "One second is three times as large": (0, 3),
    }.items():
        rows = []
        for rng in np.random.default_rng(SEED).spawn(5 * n_runs):
            x = signals(rng, 3, len(times), link=0.12) * np.where(times < 1, 1, gain)
            raw = wrap(
                x + size * np.sin(100 * np.pi * times + rng.uniform(0, 7, (3, 1)))
            )
            p = tested(raw, dict(order=5), {})[1]
            rows.append([np.mean(p[links] < 0.05), p[0, 1] < 0.05])
        print_row(name, *100 * np.mean(rows, axis=0))


def delays():
    """Count the late links that are found to 0.1, or else draw a warning."""
    print_head(
        "rate (Hz)", "model", "links", "found", "named", "missed", "false alarms"
    )
    paths = [(0.02, 0.005, 0.7), (0.05, 0.01, 0.3), (0.1, 0.03, 0.5), (0.3, 0.02, 0.7)]
    for sfreq, kind in product((250, 1000, 5000), (md.MVAR, md.BlindIdentification)):
        verdicts = []
        for seed, (delay, spread, gain) in enumerate(
            3 * [*paths, (0.1, 0.01, 0)], 1000
        ):
            x = np.random.default_rng(seed).standard_normal((2, 60 * sfreq))
            x = lfilter([1], [1, -np.exp(-16 * np.pi / sfreq)], x)
            path = np.exp(
                -0.5 * ((np.arange(sfreq // 2) / sfreq - delay) / spread) ** 2
            )
            x[1] += gain * fftconvolve(x[0], path / path.sum())[: x.shape[1]]
            truth = gain * np.exp(-0.5 * (8 * np.pi * spread) ** 2)
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = kind(verbose="warning").fit(x, sfreq=sfreq)
            if kind is md.MVAR:
                value, truth = (
                    model.connectivity("coh", freqs=[4]),
                    truth / np.hypot(1, truth),
                )
            else:
                value = model.transfer_function(freqs=[4])
            named = any("does not reach" in str(each.message) for each in caught)
            found = abs(abs(value.get_data("dense")[0, 1, 0]) - truth) < 0.1
            verdict = "found" if found else "named" if named else "missed"
            verdicts.append(verdict if gain else "false" * named)
        counts = map(verdicts.count, ("found", "named", "missed", "false"))
        print_row(sfreq, kind.__name__, 12, *counts)


def direction():
    """Test both directions in recordings whose first signal drives the second."""
    print_head("recording", "order", "GC there", "back", "p there", "back", "reversed")
    for name, (x, sfreq) in known_directions().items():
        model = md.MVAR().fit(x, sfreq=sfreq)
        results = [model.granger_causality()] + [
            model.test_links(x, correction=None, time_reversed=k) for k in (False, True)
        ]
        cells = np.concatenate([each.get_data("raveled")[[1, 2]] for each in results])
        print_row(name, model.order_, *cells[:4], "{:.2g}, {:.2g}".format(*cells[4:]))


if __name__ == "__main__":
    tests = confounds, real, whiteness, compare, unequal, bands, windows, short
    run_parts(*tests, delays, direction)
