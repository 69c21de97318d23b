"""Tests of conditional Granger causality, as [target, source].

A sample holds white components, and ``unmixing`` makes them from the channels.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums
from .._ar.sensor_noise import Whittle
from .._data.series import combine
from ._confounds import LEAST_TRIALS, are_white_noise
from ._granger import reversal_contrast
from ._orders import long_order
from ._pairing import paired_pvalues
from ._sample import Sample

CORRECTIONS = ("fdr", "holm", None)
_N_GROUPS = 25  # of the jackknife
# Unasked, sensor noise is looked for only in models that take about a second.
_NOISY_ORDER, _NOISY_COEFFICIENTS, _NOISY_LAGS = 5, 300, 16


def link_statistics(
    sample: Sample, unmixing: np.ndarray, backward: bool = False
) -> tuple[np.ndarray, float]:
    """Get each link's F statistic, and the residual degrees of freedom."""
    sums, count = sample.sums()
    if backward:
        sums = sums.select(sample.n, range(sample.order, -1, -1))
    values, nominal = Regression(sums, sample.n, sample.ridge).f_statistics(unmixing)
    if (dof := count - (sums.count - nominal)) < 1:
        raise ValueError(
            f"The data are too short for a test at order {sample.order}: only "
            f"{count:.0f} samples are independent. Use more data, or fewer channels."
        )
    return values * dof / nominal, dof


def link_pvalues(
    sample: Sample, unmixing: np.ndarray, length: int
) -> tuple[np.ndarray, str]:
    """Test each link, and name the null. The F test is exact where it holds at all."""
    values, dof = link_statistics(sample, unmixing)
    if are_white_noise([combine(e, np.linalg.inv(unmixing)) for e in sample.errors()]):
        return stats.f.sf(values, sample.order, dof), "F"
    return paired_pvalues(sample, unmixing, length), "pairing"


def _likelihood(sample: Sample, unmixing: np.ndarray) -> Whittle:
    sums, count = sample.sums()
    long = Regression(sums, sample.n, sample.ridge).process()
    return Whittle(long.transformed(np.linalg.inv(unmixing)), count - len(sums.total))


def noisy_statistics(sample: Sample, unmixing: np.ndarray, order: int) -> np.ndarray:
    """Get the same for signals of a lower order, under sensor noise, by Wald's test."""
    whittle = _likelihood(sample, unmixing)
    return whittle.wald_statistics(whittle.fit(order)) / order


def noise_pvalues(sample: Sample, unmixing: np.ndarray) -> np.ndarray | None:
    """Test the links under sensor noise, if that explains the data more simply.

    The signals are then of a lower order than the channels seem to be.
    """
    most = min(sample.order - 1, _NOISY_ORDER, _NOISY_COEFFICIENTS // sample.n**2)
    if most < 1:
        return None

    def count(lags: int) -> int:
        return sum(max(len(x) - lags, 0) * x.shape[1] for x in sample.blocks)

    # The noise shows in the lags that a criterion cuts off.
    lags = max(long_order(_NOISY_LAGS, sample.n, count), sample.order)
    blocks = [x for x in sample.blocks if len(x) > lags + 1]
    sample = replace(sample, blocks=blocks, order=lags)
    whittle = _likelihood(sample, unmixing)
    clean = whittle.simplest(map(whittle.clean, range(1, sample.order + 1)))
    noisy = [whittle.fit(order, roughly=True) for order in range(1, most + 1)]
    if (best := whittle.simplest([clean, *noisy])) is clean or not best.noise.any():
        return None
    order = len(best.process.coefs)
    return stats.chi2.sf(whittle.wald_statistics(whittle.fit(order)), order)


def count_larger(
    sample: Sample,
    unmixing: np.ndarray,
    observed: np.ndarray,
    generators: list[np.random.Generator],
) -> np.ndarray:
    """Count the surrogates whose statistic reaches the observed one.

    Each channel keeps its own dynamics. Its trials are shuffled, or, where there
    are too few, it is rotated in time.
    """
    counts, identity = np.zeros(observed.shape, int), np.eye(sample.n)
    channels = [combine(x, np.linalg.inv(unmixing)) for x in sample.blocks]
    # Of what was subtracted from the trials, only their mean outlasts a shuffle.
    most = max(x.shape[1] for x in channels)
    share = max(sample.share, 1 - 1 / most) if most >= LEAST_TRIALS else 1
    sample = replace(sample, share=share)
    for rng in generators:
        blocks = []
        for x in channels:
            n_times, n_trials, n = x.shape
            if n_trials >= LEAST_TRIALS:
                trials = rng.permuted(np.tile(np.arange(n_trials), (n, 1)), axis=1)
                blocks.append(x[:, trials.T, np.arange(n)])
            else:
                shifts = rng.integers(n_times, size=(n_trials, n))
                times = np.arange(n_times)[:, None, None] + shifts
                blocks.append(np.take_along_axis(x, times % n_times, axis=0))
        # Independent channels of unit variance are white components as they are.
        counts += (
            link_statistics(replace(sample, blocks=blocks), identity)[0] >= observed
        )
    return counts


def reversal_pvalues(sample: Sample, unmixing: np.ndarray) -> np.ndarray:
    """Test whether each net flow exceeds that in reversed time, by a jackknife."""
    n, order = sample.n, sample.order

    def contrast(sums: LagSums) -> np.ndarray:
        flows = []
        for each in (sums, sums.select(n, range(order, -1, -1))):
            values, dof = Regression(each, n, sample.ridge).f_statistics(unmixing)
            flows.append(np.log1p(values * order / dof))
        return reversal_contrast(*flows)

    count = sample.count
    if not len(sample.lines):
        sample = sample.cut(max(count // (4 * _N_GROUPS), 1))
    trials = [x[:, [k]] for x in sample.blocks for k in range(x.shape[1])]
    if (size := min(len(trials), _N_GROUPS)) < 5 or count < 2 * n * (order + 1):
        raise ValueError("The data are too short for time_reversed: use more.")
    whole = sample.sums()[0]
    groups = (replace(sample, blocks=trials[k::size]).sums()[0] for k in range(size))
    left_out = [contrast(whole.plus(group, -1)) for group in groups]
    error = np.std(left_out, axis=0) * np.sqrt((size - 1) / sample.share)
    return stats.t.sf(contrast(whole) / (error + np.eye(n)), size - 1)


def adjust(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Correct (n, n, ...) p-values over all that is off the diagonal, which gets 1."""
    links, result = ~np.eye(len(pvalues), dtype=bool), np.ones_like(pvalues)
    values = pvalues[links].ravel()
    if correction == "fdr":
        values = stats.false_discovery_control(values)
    elif correction == "holm":
        rising = values.argsort()
        scaled = values[rising] * np.arange(len(values), 0, -1)
        values[rising] = np.maximum.accumulate(scaled).clip(max=1)
    result[links] = values.reshape(-1, *pvalues.shape[2:])
    return result
