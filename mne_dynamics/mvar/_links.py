"""Tests of conditional Granger causality, as [target, source]."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums
from .._stats.resampling import jackknife_pvalues, resample
from .._stats.surrogates import LEAST_TRIALS, make_surrogate
from ._confounds import are_white_noise
from ._granger import reversal_contrast
from ._pairing import paired_pvalues
from ._sample import LEAST_PARTS, Sample

CORRECTIONS = ("fdr", "holm", None)


def link_statistics(sample: Sample, backward: bool = False) -> tuple[np.ndarray, float]:
    """Get each link's F statistic, and the residual degrees of freedom."""
    sums, count = sample.sums()
    if backward:
        sums = sums.select(sample.n, range(sample.order, -1, -1))
    regression = Regression(sums, sample.n, sample.ridge)
    values, nominal = regression.f_statistics(sample.mixing)
    if (dof := count - (sums.count - nominal)) < 1:
        raise ValueError(
            f"The data are too short for a test at order {sample.order}: only "
            f"{count:.0f} samples are independent. Use more data, or fewer channels."
        )
    return values * dof / nominal, dof


def link_pvalues(sample: Sample, may_be_white: bool = True) -> tuple[np.ndarray, str]:
    """Test each link, and name the null. The F test is exact where it holds at all."""
    values, dof = link_statistics(sample)
    if may_be_white and are_white_noise(sample.channel_errors()):
        return stats.f.sf(values, sample.order, dof), "F"
    return paired_pvalues(sample), "pairing"


def count_larger(sample: Sample, count: int, rng: Any, n_jobs: Any) -> np.ndarray:
    """Count the surrogates whose F statistic reaches the observed one."""
    observed, channels = link_statistics(sample)[0], sample.in_channels(sample.blocks)
    # Of what was subtracted from the trials, only their mean outlasts a shuffle.
    most = max(x.shape[1] for x in channels)
    share = max(sample.share, 1 - 1 / most) if most >= LEAST_TRIALS else 1
    # Independent channels of unit variance are white components as they are.
    sample = replace(sample, share=share, mixing=np.eye(sample.n))

    def larger(seeds: np.ndarray) -> np.ndarray:
        counts = np.zeros(observed.shape, int)
        for generator in map(np.random.default_rng, seeds):
            blocks = [make_surrogate(x, generator) for x in channels]
            counts += link_statistics(replace(sample, blocks=blocks))[0] >= observed
        return counts

    def draw(size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(2**63, size=size)

    rng = np.random.default_rng(rng)
    return np.sum(resample(larger, draw, count, rng, "Surrogates", n_jobs=n_jobs), 0)


def reversal_pvalues(sample: Sample) -> np.ndarray:
    """Test whether each net flow exceeds that in reversed time, by a jackknife."""
    n, order, count = sample.n, sample.order, sample.count()

    def contrast(sums: LagSums) -> np.ndarray:
        flows = []
        for each in (sums, sums.select(n, range(order, -1, -1))):
            values, dof = Regression(each, n, sample.ridge).f_statistics(sample.mixing)
            flows.append(np.log1p(values * order / dof))
        return reversal_contrast(*flows)

    if len(sample.lines) and len(sample.trials()) < LEAST_PARTS:
        sample = sample.regressed()
    if not len(sample.lines):
        sample = sample.cut(max(count // (4 * LEAST_PARTS), 1))
    whole, trials = sample.sums()[0], sample.trials()
    if (size := min(len(trials), LEAST_PARTS)) < 5 or count < 2 * n * (order + 1):
        raise ValueError("The data are too short for time_reversed: use more.")
    groups = (replace(sample, blocks=trials[k::size]).sums()[0] for k in range(size))
    left_out = [contrast(whole.plus(group, -1)) for group in groups]
    return jackknife_pvalues(contrast(whole), left_out, sample.share)


def adjust(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Correct (n, n, ...) p-values over all that is off the diagonal, which gets 1."""
    links, result = ~np.eye(len(pvalues), dtype=bool), np.ones_like(pvalues)
    flat = pvalues[links].ravel()
    if correction == "fdr":
        flat = stats.false_discovery_control(flat)
    elif correction == "holm":  # which SciPy, MNE and scikit-learn lack
        rising = flat.argsort()
        scaled = flat[rising] * np.arange(len(flat), 0, -1)
        flat[rising] = np.maximum.accumulate(scaled).clip(max=1)
    result[links] = flat.reshape(-1, *pvalues.shape[2:])
    return result
