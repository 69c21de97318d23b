"""The error rate and the power of tests, and the coverage of intervals.

Usage: python benchmarks/kalman_inference.py [errors|power|speed|trials|intervals|ratio]
"""

from functools import partial

import mne
import numpy as np
import pandas as pd
from _common import (
    peak_memory,
    print_head,
    print_row,
    real_forward,
    run_parts,
    timed,
    visual_epochs,
    visual_forward,
    visual_raw,
)
from kalman_accuracy import CASES, simulate
from mne.minimum_norm import apply_inverse_epochs, make_inverse_operator
from scipy.spatial.distance import cdist

import mne_dynamics as md

N_RUNS, SEEDS, LEVEL = 200, range(20, 32), 0.05
NEAR = 0.025  # m from a patch's centre


def relabeled(epochs, codes, data=None):
    """Copy epochs with other conditions, or other data."""
    events = np.column_stack([range(len(codes)), [0] * len(codes), codes])
    data = epochs.get_data() if data is None else data
    return mne.EpochsArray(data, epochs.info, events, epochs.tmin, baseline=(None, 0))


def null_rate(inverse, draw, contrast):
    """Count the runs in which any p-value is significant."""
    test = partial(inverse.test_response, contrast=contrast, n_permutations=99)
    found = [test(draw(seed), rng=seed).data.min() for seed in range(N_RUNS)]
    return np.mean(np.array(found) <= LEVEL + 1e-9)


def errors():
    """Measure the family-wise error, without an effect."""
    print_head(f"No effect, {N_RUNS} runs", "family-wise error")
    info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    forward, contrast = md.simulation.make_forward(info, grade=2), {1: 1, 2: -1}

    def noisier(epochs, codes, factor):
        """Scale the deviations from the average in condition 1."""
        data, mean = epochs.get_data(), epochs.get_data().mean(axis=0)
        data[codes == 1] = mean + factor * (data[codes == 1] - mean)
        return relabeled(epochs, codes, data)

    def draw(seed, snr, factor=1):
        options = dict(snr=snr, rhythms=1, drift=1, jitter=0.01, rng=seed)
        epochs = md.simulation.simulate_evoked(forward, info, **options).epochs
        return noisier(epochs, np.repeat([1, 2], [10, 30]), factor)

    first = draw(N_RUNS, 1)
    inverse = md.KalmanEMInverse(forward, mne.compute_covariance(first, tmax=0))
    inverse.fit(first)
    print_row("Simulated noise", null_rate(inverse, partial(draw, snr=0), None))
    for factor in 1, 1.5:
        rate = null_rate(inverse, partial(draw, snr=2, factor=factor), contrast)
        print_row(f"One response in 10 and 30 trials, noise {factor} to 1", rate)

    epochs = visual_epochs(visual_raw().filter(0.5, 30), tmax=0.5)
    cov = mne.compute_covariance(epochs, tmax=0)
    inverse = md.KalmanEMInverse(visual_forward(epochs.info), cov).fit(epochs)

    def shuffle(seed, factor):
        codes = np.random.default_rng([1, seed]).permutation(
            np.repeat([1, 2], [25, 55])
        )
        return noisier(epochs, codes, factor)

    for factor in 1, 1.5:
        rate = null_rate(inverse, partial(shuffle, factor=factor), contrast)
        print_row(f"Visual EEG in 25 and 55 trials, noise {factor} to 1", rate)


def dspm_test(epochs, forward, cov, seed):
    """Run MNE's max-statistic test on signed dSPM of single trials."""
    operator = make_inverse_operator(epochs.info, forward, cov)
    after = epochs.copy().crop(0)
    stcs = apply_inverse_epochs(after, operator, 1 / 9, "dSPM", pick_ori="normal")
    data = np.array([stc.data.ravel() for stc in stcs])
    return mne.stats.permutation_t_test(data, 500, seed=seed)[1].reshape(stcs[0].shape)


def power():
    """Count the patches that are found, and the sources that are significant."""
    print_head("SNR", "Test", "patches found", "significant sources", "share near")
    for snr in (0.2, 0.35, 1.0):
        rows = {"test_response": [], "dSPM": []}
        for seed in SEEDS:
            sim, evoked, cov, forward = simulate(seed, snr=snr)
            # The test takes only the sources, the whitening and the window from a fit.
            inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(evoked)
            ours = inverse.test_response(sim.epochs, n_permutations=500, rng=seed).data
            near = cdist(forward["source_rr"], sim.centers) < NEAR
            both = ours, dspm_test(sim.epochs, forward, cov, seed)
            for row, p in zip(rows.values(), both, strict=True):
                found = near[(p < LEVEL).any(axis=1)]
                row.append([found.any(0).mean(), len(found), found.any(1).sum()])
        for name, row in rows.items():
            hits, area, close = np.mean(row, axis=0)
            print_row(snr, name, hits, area, close / area if area else "none")


def speed():
    """Time 1000 permutations at ico-4, beside a fit."""
    sim, _, cov, _ = simulate(0)
    inverse = md.KalmanEMInverse(real_forward("ico4"), cov)
    fit = timed(partial(inverse.fit, sim.epochs))
    test = timed(partial(inverse.test_response, sim.epochs, rng=0))
    print_head("fit (s)", "1000 permutations (s)", "ratio")
    print_row(fit, test, test / fit)


def trials():
    """Fit with a regressor, and test it, on ever more trials of 32 electrodes."""
    info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    forward, rng = md.simulation.make_forward(info, grade=2), np.random.default_rng(0)
    some = md.simulation.simulate_evoked(forward, info, n_trials=500, rng=0).epochs
    inverse = md.KalmanEMInverse(forward, mne.compute_covariance(some, tmax=0))
    print_head("Trials", "fit (s)", "1000 permutations (s)", "memory (GB)")
    for count in 5000, 20_000:
        data = np.tile(some.get_data(), (count // 500, 1, 1))
        epochs = relabeled(some, np.ones(count, int), data)
        epochs.metadata = pd.DataFrame(dict(rt=rng.standard_normal(count)))
        fit = partial(inverse.fit, epochs, regressors=["rt"])
        test = partial(inverse.test_response, epochs, "rt", rng=0)
        print_row(count, timed(fit), timed(test), max(map(peak_memory, (fit, test))))


def around(forward, center):
    """Make a label of the sources within 3 cm of a point."""
    left, right = (
        mne.Label(np.flatnonzero(cdist(part["rr"], [center]) < 0.03), hemi=hemi)
        for part, hemi in zip(forward["src"], ("lh", "rh"), strict=True)
    )
    return left + right


def intervals():
    """Compare moments with the truth, while that is above half its peak."""
    fine = mne.convert_forward_solution(real_forward("ico4"), True, True)
    print_head("Case", "covered", "standard error", "best axis", "error")
    for name in list(CASES)[:1] + list(CASES)[2:7]:
        covered, sizes = [], []
        for seed in range(32, 44):
            sim, evoked, cov, forward = simulate(seed, **CASES[name])
            inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(evoked)
            for center in sim.centers[:3]:
                inside = cdist(fine["source_rr"], [center])[:, 0] < 0.03
                truth = fine["source_nn"][inside].T @ sim.stc.data[inside]
                size, label = np.linalg.norm(truth, axis=0), around(forward, center)
                mean, std = (each.data for each in inverse.get_moment(label))
                inside = abs(mean - truth) < 1.96 * std
                covered.append(inside[:, size > size.max() / 2].mean())
                t = size.argmax()
                rms, error = np.linalg.norm([std / 3**0.5, mean - truth], axis=1)[:, t]
                sizes.append(np.array([rms, std[:, t].min(), error]) / size[t])
        print_row(name, np.mean(covered), *np.median(sizes, axis=0))


def ratio():
    """Estimate a ratio of 1.4 between two conditions of 20 and 60 trials."""
    print_head("SNR of all 80 trials", "mean ratio", "its standard error")
    for snr in (0.7, 1.5):
        ratios = []
        for seed in SEEDS:
            sim, _, cov, forward = simulate(seed, snr=snr, n_trials=80)
            noise = simulate(seed, snr=0, n_trials=80)[0].epochs.get_data()
            codes = np.tile([1, 2, 2, 2], 20)
            sizes = np.where(codes == 1, 1.4, 1)[:, None, None]
            data = noise + sizes * (sim.epochs.get_data() - noise)
            inverse = md.KalmanEMInverse(forward, cov, sparsity=2.5, tol=1)
            inverse.fit(relabeled(sim.epochs, codes, data))
            for center, course in zip(sim.centers, sim.time_courses, strict=True):
                label = around(forward, center)
                a, b = (
                    inverse.get_moment(label, code)[0].data @ course for code in (1, 2)
                )
                ratios.append(np.linalg.norm(a) / np.linalg.norm(b))
        print_row(snr, np.mean(ratios), np.std(ratios) / len(ratios) ** 0.5)


if __name__ == "__main__":
    run_parts(errors, power, speed, trials, intervals, ratio)
