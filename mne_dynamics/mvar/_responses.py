"""Finding responses in whitened errors, of shape (n_times, n_trials, n_signals)."""

import numpy as np
from scipy import fft, stats
from scipy.sparse.linalg import LinearOperator, eigsh

from .._ar.late import CERTAIN
from ._confounds import FLAT, LIKELY

LEAST_CYCLES = 4  # whose average is a quarter noise
_N_SHUFFLES = 20  # which tell the spread of chance to a sixth
_MOST_COURSES = 20  # that one search finds, which keeps its cost linear in the trials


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
