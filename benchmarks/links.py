"""The error rates and the power of the tests and intervals of MVAR.

Usage: python benchmarks/links.py [confounds] [real] [whiteness] [compare] [bands]
"""

import warnings

import mne
import numpy as np
from _common import DATA, print_head, print_row, run_parts
from scipy import stats
from scipy.signal import lfilter

import mne_dynamics as md
from mne_dynamics._ar.autoregression import Process, Regression
from mne_dynamics._ar.lags import lag_sums
from mne_dynamics.mvar._measures import MEASURES, measure
from mne_dynamics.mvar._space import make_space

SFREQ = 250


def signals(rng, *shape, link=0.0):
    """Draw autoregressions (..., channels, times); the first may drive the second."""
    e = rng.standard_normal((*shape[:-1], shape[-1] + 100))
    e[..., 1, :] += link * lfilter([0, 1], [1, -0.9, 0.3], e[..., 0, :])
    return lfilter([1], [1, -0.9, 0.3], e)[..., 100:]


def wrap(x, sfreq=SFREQ):
    """Make Raw or Epochs."""
    kind = mne.io.RawArray if x.ndim == 2 else mne.EpochsArray
    return kind(x, mne.create_info(x.shape[-2], sfreq, "eeg"))


def hum(rng, link, size, drift=0.0):
    """Add 50 Hz, whose frequency may wander by so many hertz."""
    t = np.arange(12_000) / SFREQ
    phase = 2 * np.pi * (50 * t + drift * 3 * np.sin(t / 3)) + rng.uniform(0, 7, (4, 1))
    return signals(rng, 4, 12_000, link=link) + size * np.sin(phase)


def bump(rng, times):
    """Make a response, at another latency in each channel."""
    return 4 * np.exp(-0.5 * ((times - rng.uniform(60, 75, (4, 1))) / 3) ** 2)


def response(rng, link, variation=0.0):
    """Add it to trials, in which its size and latency may vary."""
    sizes, shifts = rng.normal(0, variation, (2, 60, 1, 1))
    added = (1 + sizes) * bump(rng, np.arange(200) - 4 * shifts)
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
    """Let two channels grow louder together, for a quarter of a second at a time."""
    x = signals(rng, 4, 12_000, link=link)
    e = lfilter([1, -0.9, 0.3], [1], x)
    e[:2] *= rng.lognormal(0, 0.5, 200).repeat(60)
    return wrap(lfilter([1], [1, -0.9, 0.3], e))


CASES = {
    "Sound data": (lambda r, k: wrap(signals(r, 4, 12_000, link=k)), {}, {}),
    "Mains hum": (lambda r, k: wrap(hum(r, k, 0.3)), {}, {}),
    "Strong hum that drifts": (lambda r, k: wrap(hum(r, k, 5, 0.05)), {}, {}),
    "Hum in epochs": (
        lambda r, k: wrap(hum(r, k, 0.5).reshape(4, 75, -1).swapaxes(0, 1)),
        {},
        {},
    ),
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
            signals(r, 4, 12_000, link=k) + bump(r, np.arange(12_000) % 200)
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
    "Trials of unequal loudness": (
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


def confounds(n_runs=50):
    """Test one weak link and eleven absent ones, in 48 s of four channels."""
    print_head("data", "false, plain F (%)", "false (%)", "true (%)", "warned (%)")
    for name, (make, settings, options) in CASES.items():
        absent, rows = ~np.eye(4, dtype=bool), []
        absent[0, 1], absent[1, 2] = False, make is not noisy
        for seed in range(1000, 1000 + n_runs):
            plain, ours, warned = tested(
                make(np.random.default_rng(seed), 0.025), settings, options
            )
            false = [np.mean(p[absent] < 0.05) for p in (plain, ours)]
            rows.append([*false, ours[0, 1] < 0.05, warned])
        print_row(name, *100 * np.mean(rows, axis=0))


def real(n_runs=50):
    """Take six channels of real recordings, each from a moment of its own.

    The visual recording consists of trials of 385 samples, spliced with no mark.
    Channels whose splices coincide have a common input, so the rate is also given for
    pairs whose splices are at least 0.4 s apart.
    """
    eeg = mne.io.read_raw(DATA / "eeg_visual/test_raw.set", preload=True)
    foot = mne.io.read_raw(next((DATA / "eeg_emg_foot").glob("*.fif")), preload=True)
    recordings = {"Visual EEG": (eeg, 385), "Motor EEG": (foot.pick("eeg"), None)}
    print_head(
        "recording", "form", "plain F (%)", "ours (%)", "splices apart", "warned (%)"
    )
    for name, (raw, period) in recordings.items():
        data, sfreq = raw.get_data(), raw.info["sfreq"]
        size, second = data.shape[1] // 6, round(sfreq)
        for form in ("continuous", "epochs of 1 s"):
            rows, apart = [], []
            for rng in np.random.default_rng(1000).spawn(n_runs):
                picks = rng.choice(len(data), 6, replace=False)
                starts = size * np.arange(6) + rng.integers(size - 30 * second, size=6)
                x = data[picks[:, None], starts[:, None] + np.arange(30 * second)]
                if form != "continuous":
                    x = x.reshape(6, 30, second).swapaxes(0, 1)
                *both, warned = tested(wrap(x, sfreq), {}, {})
                false = [np.mean(p[~np.eye(6, dtype=bool)] < 0.05) for p in both]
                rows.append([*false, warned])
                if period:
                    gaps = (starts[:, None] - starts) % period
                    apart.extend(both[1][np.minimum(gaps, gaps.T) > 0.4 * sfreq] < 0.05)
            plain, ours, warned = 100 * np.mean(rows, axis=0)
            apart = 100 * np.mean(apart) if period else ""
            print_row(name, form, plain, ours, apart, warned)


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

    print_head("conditions", "runs with a difference (%)")
    for name, make in {
        "The same": simulated(0.2, 1),
        "One is three times as loud": simulated(0.2, 3),
        "The same, 6 trials less their average": lambda r: (
            signals(r, 6, 4, 128, link=0.2),
            signals(r, 90, 4, 128, link=0.2),
        ),
        "Real EEG, split at random": lambda r: np.split(
            r.permutation(trials)[:120], [30]
        ),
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


if __name__ == "__main__":
    run_parts(confounds, real, whiteness, compare, bands)
