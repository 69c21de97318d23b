"""A null for links that holds whatever the spectrum or the loudness of the signals.

The coefficients of a link are b = Σ_t z[t] r[t]. Here z holds the source's lags, less
what all other regressors explain of them, and r the target's errors without the link.
How large b gets with no link is seen by pairing r with z from other times, in two ways:

- *Other pieces*, which are trials or seconds. That keeps all that is locked to the
  start of a trial, such as the transient of a filter.
- *All shifts in time*, of the pieces end to end. That keeps all that outlasts a piece,
  such as drift or a narrow rhythm. The covariance is Σ_f |R(f)|² Z(f) Z(f)*.

Neither keeps the moments at which both signals are loud. But the true pairs do, so a
covariance is scaled up if they scatter more than it allows. A link must stand out by
both covariances. Results are [target, source].
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums
from .._data.series import combine
from .._utils.limits import check_size
from .._utils.log import progress
from ._confounds import FLAT, whitened
from ._lines import without_lines
from ._sample import LEAST_PIECES, Sample

_PAIRS = 1000  # of pieces, or 20 for each lag; more add time and no precision
_STRETCH = 8_000_000  # regressors that are written out at a time, and shifted together
_PRIOR_VALUES = 10  # of the median power, which steady the weight of a short piece
_DITHER = 1e-4  # of a channel's RMS, which lies under the noise of any amplifier
_WEIGHTINGS = 2  # passes, as a fit to the loudest pieces hides how loud they are


def _fit_weighted(pieces: Sample) -> tuple[Regression, list[np.ndarray]]:
    """Fit with each piece divided by the RMS of its errors; give those factors."""
    order, count = pieces.order, pieces.count
    regression = Regression(pieces.sums()[0], pieces.n, pieces.ridge)
    for _ in range(_WEIGHTINGS):
        white = whitened(pieces.errors(regression.process()))
        powers = [np.mean(e**2, axis=(0, 2)) for e in white]
        typical, gains = np.median(np.concatenate(powers)), []
        for power, e in zip(powers, white, strict=True):
            trust = e[:, 0].size / (e[:, 0].size + _PRIOR_VALUES)
            gains.append((trust * power + (1 - trust) * typical).clip(FLAT) ** -0.5)
        total = sum(len(e) * g @ g for e, g in zip(white, gains, strict=True))
        gains = [g * np.sqrt(count / total) for g in gains]
        pairs = list(zip(pieces.blocks, gains, strict=True))
        sums = replace(pieces, blocks=[x * g[:, None] for x, g in pairs]).sums()[0]
        if not len(pieces.lines):
            # The intercept is weighted too, or it would leave offsets that all share.
            courses = [g**2 @ x for x, g in pairs]
            totals = [
                sum(x[order - k : len(x) - k].sum(axis=0) for x in courses)
                for k in range(order + 1)
            ]
            sums = LagSums(sums.gram, np.concatenate(totals), count)
        regression = Regression(sums, pieces.n, pieces.ridge)
    return regression, gains


def _stretches(
    pieces: Sample, gains: list[np.ndarray], mean: np.ndarray
) -> tuple[int, Iterator[tuple[np.ndarray, np.ndarray]]]:
    """Count and write out runs of weighted pieces, padded with zeros to one length.

    Each is (x[t], ..., x[t - order]), of shape (n_times, n_pieces, n_values), with
    the (n_pieces, n_times) mask of the samples that are no padding.
    """
    order = pieces.order
    each = [
        (x[:, [k]], gain)
        for x, block_gains in zip(pieces.blocks, gains, strict=True)
        for k, gain in enumerate(block_gains)
    ]
    count = max(min(pieces.count * len(mean) // _STRETCH + 1, len(each) // 4), 1)

    def written(run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.array([len(each[k][0]) - order for k in run])
        values = np.zeros((lengths.max(), len(run), len(mean)))
        for at, (x, gain) in enumerate(each[k] for k in run):
            lagged = np.dstack([x[order - k : len(x) - k] for k in range(order + 1)])
            lagged = without_lines(lagged, pieces.lines)[:, 0]
            values[: len(lagged), at] = gain * (lagged - mean)
        return values, np.arange(len(values)) < lengths[:, None]

    return count, map(written, np.array_split(np.arange(len(each)), count))


def _squares(scores: np.ndarray) -> np.ndarray:
    """Sum the outer products of (n_pairs, order, n_targets) scores, for each target."""
    scores = np.ascontiguousarray(scores.T)
    return scores @ scores.swapaxes(1, 2)


def _shifted(z: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Average the outer products of Σ_t z[t] r[t + shift] over all circular shifts."""
    size, order = len(z), z.shape[1]
    Z, power = fft.rfft(z, axis=0), abs(fft.rfft(r, axis=0)) ** 2
    power[1 : (size + 1) // 2] *= 2  # for the negative frequencies
    parts = np.stack([Z.real, Z.imag], axis=1).reshape(-1, order)
    weights = power.repeat(2, axis=0).T / size**2
    return np.array([(parts.T * each) @ parts for each in weights])


def paired_pvalues(sample: Sample, unmixing: np.ndarray, length: int) -> np.ndarray:
    """Test each link, in pieces of about ``length`` samples."""
    n, order, mixing = sample.n, sample.order, np.linalg.inv(unmixing)
    check_size("order", order, lambda k: 48.0 * (n * k) ** 2)
    pieces = sample.pieces(max(min(length, sample.count // LEAST_PIECES), 1))
    pieces = replace(pieces, ridge=0)
    regression, gains = _fit_weighted(pieces)
    if regression.rescued:
        # A ridge would bias the links. Noise steadies the fit as well, and does not.
        rng, channels = np.random.default_rng(0), []
        for x in pieces.blocks:
            channels.append(combine(x, mixing) + _DITHER * rng.standard_normal(x.shape))
        pieces, mixing, unmixing = replace(pieces, blocks=channels), *[np.eye(n)] * 2
        regression, gains = _fit_weighted(pieces)
    size, flat = sum(map(len, gains)), np.hstack(list(regression.process().coefs))
    # Axes are [source, its lag, regressor], and then each z is made orthonormal.
    rows = regression.precision().reshape(order, n, -1) / regression.count
    rows = np.einsum("aj,mar->jmr", unmixing, rows)
    spread = np.einsum("jmka,aj->jmk", rows.reshape(n, order, order, n), unmixing)
    roots = np.linalg.cholesky((spread + spread.swapaxes(1, 2)) / 2)
    links = (mixing @ flat.reshape(n, -1)).reshape(n, order, n) @ unmixing
    rows, links = np.linalg.solve(roots, rows), np.linalg.solve(roots, links.T)

    n_partners = -(-max(_PAIRS, 20 * order) // size)
    own, paired, shifted = np.zeros((3, n, n, order, order))
    # These equal the links, but for the rounding of filtered data.
    totals = np.zeros_like(links)
    count, stretches = _stretches(pieces, gains, regression.mean)
    for values, real in progress(stretches, "Pairing", count):
        errors = combine(values[..., :n] - combine(values[..., n:], flat), mixing)
        errors = np.ascontiguousarray(errors.swapaxes(0, 1))
        partners = range(1, min(n_partners + 1, len(errors)))
        others = np.dstack([np.roll(errors, k, axis=0) for k in partners])
        lags = combine(values[..., n:], rows.reshape(n * order, -1))
        for source in range(n):
            z = lags[..., source * order : (source + 1) * order].swapaxes(0, 1).copy()
            r, turned = errors + z @ links[source], z.swapaxes(1, 2)
            scores = turned @ r
            totals[source] += scores.sum(axis=0)
            own[source] += _squares(scores)
            scores = (turned @ others).reshape(len(z), order, -1, n).swapaxes(1, 2)
            paired[source] += _squares(scores.reshape(-1, order, n)) / len(partners)
            shifted[source] += _shifted(z[real], r[real])

    b = totals.swapaxes(1, 2)[..., None]
    own = (own - b * b.swapaxes(2, 3) / size) * size / (size - 1)
    # The fit shrinks the errors, and subtracted averages make trials depend on others.
    free = 1 - n * order / pieces.sums()[1]
    pvalues = np.zeros((n, n))
    for cov, share in (paired, sample.share), (shifted, 1):
        floor = 1e-12 * np.einsum("jikk->ji", cov)[..., None, None] * np.eye(order)
        precision = np.linalg.inv(cov + floor)
        scatter = np.sum(precision * own, axis=(2, 3)) / order
        values = np.sum(b * (precision @ b), axis=(2, 3)) / order * share * free
        found = stats.f.sf(values / np.maximum(scatter, 1), order, order * (size - 1))
        pvalues = np.maximum(pvalues, found)
    return pvalues.T
