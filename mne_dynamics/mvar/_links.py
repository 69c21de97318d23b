"""Tests of conditional Granger causality, as [target, source].

The paired test holds whatever the spectra and the variances of the signals.

The score of a link is b = Σ_t z[t] r[t]. Here z holds the source's lags, less what all
other regressors explain of them, and r the target's residuals without the link. Its
covariance under the null comes from pairing r with z from other times, in two ways:

- *Other parts*, which are trials or stretches of time. That keeps all that is locked to
  the start of a trial, such as the transient of a filter.
- *All circular shifts*, of the parts end to end. That keeps all that outlasts a part,
  such as drift or a narrow rhythm.

A link must be significant by both. Results are [target, source].
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, whitened
from .._data.series import combine
from .._stats.resampling import jackknife_pvalues, resample
from .._stats.surrogates import (
    LEAST_TRIALS,
    make_surrogate,
    outer_sums,
    score_statistics,
    shifted_covariance,
)
from .._utils.limits import check_size
from .._utils.log import progress
from ._confounds import FLAT, are_white_noise, padded
from ._measures import reversal_contrast
from ._sample import LEAST_PARTS, Sample
from ._sinusoids import without_lines

_PAIRS = 1000  # of parts, or 20 for each lag; more add time and no precision
_BATCH = 8_000_000  # regressors that are written out at a time, and shifted together
_PRIOR_VALUES = 10  # of the median variance, which steady the weight of a short trial
_DITHER = 1e-4  # of a channel's RMS, which lies under the noise of any amplifier
_WEIGHTINGS = 2  # passes, as a fit to the noisiest trials hides how noisy they are

CORRECTIONS = ("fdr", "holm", None)


def _fit_weighted(sample: Sample) -> tuple[Regression, np.ndarray]:
    """Fit with each trial divided by the RMS of its residuals; give those factors."""
    sizes = np.array([x[sample.order :].size for x in sample.trials()])
    edges = np.cumsum([x.shape[1] for x in sample.blocks[:-1]], dtype=int)
    regression = Regression(sample.sums()[0], sample.n, 0)
    for _ in range(_WEIGHTINGS):
        white = whitened(sample.errors(regression.process()))
        squares = np.concatenate([np.sum(e**2, axis=(0, 2)) for e in white])
        squares += _PRIOR_VALUES * np.median(squares / sizes)
        gains = (squares / (sizes + _PRIOR_VALUES)).clip(FLAT) ** -0.5
        gains /= np.sqrt(np.average(gains**2, weights=sizes))
        pairs = list(zip(sample.blocks, np.split(gains, edges), strict=True))
        sums = replace(sample, blocks=[x * g[:, None] for x, g in pairs]).sums()[0]
        if not len(sample.lines):
            # The intercept is weighted too, or it would leave offsets that all share.
            totals = [sample.lagged((g**2 @ x)[:, None]).sum((0, 1)) for x, g in pairs]
            sums = LagSums(sums.gram, np.sum(totals, axis=0), sums.count)
        regression = Regression(sums, sample.n, 0)
    return regression, gains


def paired_pvalues(sample: Sample) -> np.ndarray:
    """Test each link.

    Lines are partialled out of whole segments, and only then are those cut into enough
    parts: a level and sinusoids in each short part would bias the links.
    """
    n, order, count, sample = sample.n, sample.order, sample.count(), sample.segments()
    check_size("order", order, lambda k: 48.0 * (n * k) ** 2)
    regression, gains = _fit_weighted(sample)
    if regression.rescued:
        # A ridge would bias the links. Noise steadies the fit as well, and does not.
        rng, blocks = np.random.default_rng(0), sample.in_channels(sample.blocks)
        blocks = [x + _DITHER * rng.standard_normal(x.shape) for x in blocks]
        sample = replace(sample, blocks=blocks, mixing=np.eye(n))
        regression, gains = _fit_weighted(sample)
    flat, trials = np.hstack(list(regression.process().coefs)), sample.trials()
    rows, links = regression.orthonormal_lags(sample.mixing)

    squares, paired, shifted = np.zeros((3, n, n, order, order))
    scores, size = np.zeros_like(links), 0
    n_batches = max(min(count * n * (order + 1) // _BATCH + 1, len(trials) // 4), 1)
    for batch in progress(np.array_split(range(len(trials)), n_batches), "Pairing"):
        parts = []
        for k in batch:
            x = without_lines(sample.lagged(trials[k]), sample.lines) - regression.mean
            parts += np.array_split(gains[k] * x, max(len(x) * LEAST_PARTS // count, 1))
        values, size = padded(parts).swapaxes(0, 1), size + len(parts)
        real = np.arange(values.shape[1]) < np.c_[list(map(len, parts))]
        errors = values[..., :n] - combine(values[..., n:], flat)
        errors, pairs = combine(errors, sample.mixing), max(_PAIRS, 20 * order)
        n_partners = min(-(-pairs // (len(parts) * n_batches)), len(parts) - 1)
        others = np.dstack([np.roll(errors, k + 1, axis=0) for k in range(n_partners)])
        lags = combine(values[..., n:], rows.reshape(n * order, -1))
        for source, z in enumerate(map(np.ascontiguousarray, np.dsplit(lags, n))):
            r = errors + z @ links[source]
            scores[source] += (own := z.mT @ r).sum(axis=0)
            squares[source] += outer_sums(own)
            crossed = (z.mT @ others).reshape(len(z), order, -1, n).swapaxes(1, 2)
            paired[source] += outer_sums(crossed.reshape(-1, order, n)) / n_partners
            shifted[source] += shifted_covariance(z[real], r[real])

    # Subtracted averages make trials depend on others, and the fit shrinks residuals.
    by_parts, by_shifts = (
        score_statistics(scores.mT, null, squares, size) for null in (paired, shifted)
    )
    values = np.minimum(by_parts * sample.share, by_shifts)
    values *= 1 - n * order / sample.sums()[1]
    return stats.f.sf(values.T, order, order * (size - 1))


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
