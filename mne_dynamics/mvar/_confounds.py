"""Finding what passes for a link: drift, artefacts, overlap, coloured residuals.

A response to events does too, and is sought in whitened errors.

Blocks have shape (n_times, n_trials, n_signals), and errors are the residuals of an
autoregression in that shape.
"""

from itertools import product

import numpy as np
from scipy import fft, ndimage, stats
from scipy.sparse.linalg import LinearOperator, eigsh

from .._ar.lags import whitened
from .._ar.late import CERTAIN
from .._stats.surrogates import LEAST_TRIALS

# A response or a drift invents links before it is certain, and costs little to model.
LIKELY = 3.0  # standard deviations
_JUMP = 4.0  # standard deviations, which a Gaussian exceeds once in 16,000 samples
FLAT = 1e-3  # the least power of a stretch, so that it cannot outweigh all others
_LEAST_OVERLAP_CORRELATION = 0.4  # a shift by half a sample leaves 0.64
_OWN_LAGS = 30  # at which errors must be uncorrelated, or a quarter of a trial

LEAST_CYCLES = 4  # whose average is a quarter noise
_N_SHUFFLES = 20  # which tell the spread of chance to a sixth
_MOST_COURSES = 20  # that one search finds, which keeps its cost linear in the trials


def padded(blocks: list[np.ndarray]) -> np.ndarray:
    """Join blocks as trials, with zeros after the shorter ones."""
    size = max(map(len, blocks))
    return np.hstack([np.pad(x, [(0, size - len(x)), (0, 0), (0, 0)]) for x in blocks])


def lag_counts(residuals: list[np.ndarray], n_lags: int) -> np.ndarray:
    """Count the pairs of samples at each lag from 0."""
    lags = np.arange(n_lags + 1)
    return np.sum([np.maximum(len(e) - lags, 0) * e.shape[1] for e in residuals], 0)


def repeated_samples(white: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """Count the first errors of each trial that the one before it in time has too.

    Events cannot tell: resampling keeps their old rate, and arrays have none.
    """
    n_times, n_trials, n = white.shape
    repeated, shared = np.zeros(n_trials, int), np.arange(n_times, 0, -1)
    size = fft.next_fast_len(2 * n_times, real=True)
    power = sum(abs(fft.rfft(np.sign(e), size, 0)) ** 2 for e in white.swapaxes(0, 1))
    # By Bartlett's formula, chance is larger in errors that are not white.
    chance = np.sqrt(np.mean(power**2) / np.mean(power) ** 2) if np.any(power) else 1
    for before, trial in zip(sequence, sequence[1:], strict=False):
        # Signs make the level of chance the same whatever the variance.
        a, b = (fft.rfft(np.sign(white[:, k]), size, 0) for k in (before, trial))
        alike = fft.irfft(np.sum(a * b.conj(), axis=1), size)[:n_times] / (shared * n)
        evidence = alike * np.sqrt(shared * n) * (alike > _LEAST_OVERLAP_CORRELATION)
        # What trials share with no shift is their response.
        if evidence[1:].max(initial=0) > max(CERTAIN * chance, evidence[0]):
            repeated[trial] = shared[1 + evidence[1:].argmax()]
    return repeated


def large_errors(errors: np.ndarray, length: int) -> np.ndarray:
    """Mark the errors that jump out of the ``length`` samples around them.

    They must exceed those of other trials too, as a filter's transient does not.
    """
    parts = np.array_split(abs(errors), max(len(errors) // length, 1))
    usual = np.concatenate([0 * e + np.median(e, axis=0) for e in parts])
    if errors.shape[1] >= LEAST_TRIALS:
        usual = np.maximum(usual, np.median(abs(errors), axis=1, keepdims=True))
    return abs(errors) > _JUMP * usual / stats.halfnorm.median()


def coinciding(marks: np.ndarray, reach: int) -> np.ndarray:
    """Find the (n_times, n_trials) marks that have one in another channel nearby."""
    near = ndimage.maximum_filter1d(marks, 2 * reach + 1, axis=0, mode="constant")
    return marks.any(axis=2) & (near.sum(axis=2) > 1)


def has_drift(blocks: list[np.ndarray], length: int) -> bool:
    """Tell whether two channels keep their level from one stretch to the next."""
    stretches = [np.array_split(x, max(len(x) // length, 1)) for x in blocks]
    means = [np.stack([part.mean(axis=0) for part in parts], 1) for parts in stretches]
    levels = np.concatenate([each.reshape(-1, each.shape[2]) for each in means])
    if levels.shape[1] < 2:
        return False
    # Ranks make the level of chance the same whatever the variance.
    ranks = stats.rankdata(levels, axis=0) - (len(levels) + 1) / 2
    alike = np.sum(ranks[1:] * ranks[:-1], axis=0) / max(np.sum(ranks[:, 0] ** 2), 1)
    evidence = np.sort(alike) * np.sqrt(len(levels))
    return bool(max(evidence[-2], evidence.sum() / len(evidence) ** 0.5) > LIKELY)


def are_white_noise(errors: list[np.ndarray]) -> bool:
    """Tell whether errors are what the F test assumes: white, steady and Gaussian.

    Faint drift or line noise hardly shows in an autocorrelation. What it adds to the
    statistic of a link is the overlap of two spectra, so that is tested too.
    """
    white = whitened(errors)
    flat = np.concatenate([e.swapaxes(0, 1).reshape(-1, e.shape[2]) for e in white])
    (count, n), n_lags = flat.shape, min(_OWN_LAGS, max(map(len, white)) // 4)
    power = abs(fft.rfft(flat, axis=0)) ** 2
    power = power / power.mean(axis=0) - 1
    shared = np.sum(power.sum(axis=1) ** 2) - np.sum(power**2)
    if shared > CERTAIN * np.sqrt(2 * n * max(n - 1, 1) * len(power)):
        return False
    lags, own = np.arange(n_lags + 1), np.zeros((n_lags + 1, n))
    for e, k in product(errors, lags):
        own[k] += np.sum(e[k:] * e[: max(len(e) - k, 0)], axis=(0, 1))
    squares = (own[1:] / own[0] * count).T ** 2 / lag_counts(errors, n_lags)[1:]
    if np.sum(squares - 1) > CERTAIN * np.sqrt(2 * n * n_lags):
        return False
    excess = (np.mean(np.square(flat**2), axis=0) - 3) / np.sqrt(24 / count)
    return bool(excess.max() < CERTAIN and excess.sum() < LIKELY * np.sqrt(n))


def inflation(errors: list[np.ndarray], order: int) -> np.ndarray:
    """Get the factor by which shared changes of variance inflate a link's statistic.

    It is E[e_i(t)² u_j(t - k)²] / (E[e_i²] E[u_j²]) over the lags k, as [target i,
    source j], where u_j is what the source's error has of its own. This is the
    scalar form of White's sandwich. It is 1 unless some pair departs from that.
    """
    flat = np.concatenate([e.reshape(-1, e.shape[2]) for e in errors])
    n, precision = flat.shape[1], np.linalg.pinv(flat.T @ flat, hermitian=True)
    joint, present, past, count = np.zeros((n, n)), np.zeros(n), np.zeros(n), 0
    for e in (e for e in errors if len(e) > order):
        own = np.cumsum(np.pad((e @ precision) ** 2, ((1, 0), (0, 0), (0, 0))), axis=0)
        before = (own[order:-1] - own[: -order - 1]).reshape(-1, n)
        now = e[order:].reshape(-1, n) ** 2
        joint, count = joint + now.T @ before, count + len(now)
        present, past = present + now.sum(axis=0), past + before.sum(axis=0)
    if not count:
        return np.ones((n, n))
    factors = joint * count / np.outer(present, past)
    excess = (factors - 1)[~np.eye(n, dtype=bool)].max(initial=0)
    return factors if excess > CERTAIN * 2 / np.sqrt(order * count) else np.ones((n, n))


def response_evidence(white: np.ndarray, codes: np.ndarray, repeats: float) -> float:
    """Tell how surely the errors of a condition's trials have an average in common.

    Each sample occurs in ``repeats`` trials. Sums over a few samples bring out a
    smooth response, and each signal is also taken alone, as the others may have none.
    """
    evidence, tiny = 0.0, np.finfo(float).tiny
    for width in (k for k in (1, 4) if k <= len(white)):
        sums = np.add.reduceat(white, np.arange(0, len(white), width))
        groups = [sums[:, codes == code] for code in np.unique(codes)]
        if not (groups := [x for x in groups if x.shape[1] > 1]):
            break
        # Without a response each has mean 1 and a variance below 2.
        scores = np.vstack([x.sum(1) ** 2 / (np.sum(x**2, 1) + tiny) for x in groups])
        together = (scores.mean() - 1) / np.sqrt(2 * repeats / scores.size)
        # By Bartlett's formula, fewer of them are independent in coloured errors.
        rest = [x - x.mean(axis=1, keepdims=True) for x in groups]
        power = sum(np.sum(abs(fft.fft(x, axis=0)) ** 2, axis=1) for x in rest) + tiny
        bias = 1 + 1 / sum(x.shape[1] - 1 for x in groups)
        colour = np.mean((power / power.mean(axis=0)) ** 2, axis=0) / bias
        free = len(scores) / repeats / np.maximum(colour, 1)
        means = scores.mean(axis=0)
        chance = stats.chi2.sf(means * free, free).min() * len(means)
        evidence = max(evidence, together, stats.norm.isf(min(chance, 1)))
    return float(evidence)


def shared_amounts(
    white: np.ndarray, width: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find time courses that trials hold in varying amounts, as a response does.

    With G[c] the products of signal c's trials, amounts that several signals share are
    eigenvectors of Σ G[c] G[d], over c ≠ d. They count if they exceed what remains when
    each signal has its trials in an order of its own. Sums over ``width`` samples bring
    out smooth time courses. Returns the matrices that take trials to those amounts,
    (n_found, n_trials), and back. Lanczos's method never forms a G.
    """
    levels = np.sqrt(np.mean(white**2, axis=(0, 2))).clip(FLAT**0.5)
    sums = (np.add.reduceat(white, np.arange(0, len(white), width)) / levels[:, None]).T
    # Sorted signals make the shuffles independent of the channels' order.
    sums, rng = sums[np.argsort(np.sum(sums**2, axis=(1, 2)))], np.random.default_rng(0)
    start = rng.standard_normal(len(levels))

    def leading(x: np.ndarray, count: int, tol: float) -> tuple[np.ndarray, np.ndarray]:
        def apply(amounts: np.ndarray) -> np.ndarray:
            each = np.matvec(x, amounts @ x)
            return np.matvec(x, np.vecmat(each.sum(axis=0) - each, x)).sum(axis=0)

        operator = LinearOperator((len(start),) * 2, apply, dtype=float)
        return eigsh(operator, count, which="LA", v0=start, tol=tol)

    (largest,), by_chance = leading(sums, 1, 1e-2)[0], list[float]()
    for _ in range(_N_SHUFFLES):
        shuffled = np.array([rng.permutation(each) for each in sums])
        by_chance.extend(leading(shuffled, 1, 1e-2)[0])
        if by_chance[-1] >= largest:
            return np.empty((0, len(start))), np.empty((len(start), 0))
    edge = max(*by_chance, np.mean(by_chance) + LIKELY * np.std(by_chance))
    values, vectors = leading(sums, min(most, _MOST_COURSES), 1e-6)
    amounts = vectors[:, values > edge]
    return amounts.T / levels, amounts * levels[:, None]


def find_period(white: list[np.ndarray], shortest: int) -> int | None:
    """Find the number of samples after which each signal's errors repeat in part.

    The evidence is the sum of their autocorrelations at all multiples of a period.
    """
    longest = max(map(len, white))
    products, counts = np.zeros(longest), np.zeros(longest)
    for e in white:
        # Clipping keeps two artefacts from setting a period.
        size = fft.next_fast_len(2 * len(e), real=True)
        power = sum(abs(fft.rfft(x, size)) ** 2 for x in e[:, 0].clip(-3, 3).T)
        products[: len(e)] += fft.irfft(power, size)[: len(e)]
        counts[: len(e)] += np.arange(len(e), 0, -1) * e.shape[2]
    periods = range(shortest, longest // LEAST_CYCLES + 1)
    evidence = [products[k::k].sum() / counts[k::k].sum() ** 0.5 for k in periods]
    if not evidence:
        return None
    # Errors that are not white spread the evidence of all periods alike.
    chance = CERTAIN * max(stats.median_abs_deviation(evidence, scale="normal"), 1)
    return periods[np.argmax(evidence)] if max(evidence) > chance else None
