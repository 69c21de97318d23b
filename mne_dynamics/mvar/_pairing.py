"""A test of links that holds whatever the spectra and the variances of the signals.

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

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, whitened
from .._data.series import combine
from .._stats.surrogates import outer_sums, score_statistics, shifted_covariance
from .._utils.limits import check_size
from .._utils.log import progress
from ._confounds import FLAT, padded
from ._sample import LEAST_PARTS, Sample
from ._sinusoids import without_lines

_PAIRS = 1000  # of parts, or 20 for each lag; more add time and no precision
_BATCH = 8_000_000  # regressors that are written out at a time, and shifted together
_PRIOR_VALUES = 10  # of the median variance, which steady the weight of a short trial
_DITHER = 1e-4  # of a channel's RMS, which lies under the noise of any amplifier
_WEIGHTINGS = 2  # passes, as a fit to the noisiest trials hides how noisy they are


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
