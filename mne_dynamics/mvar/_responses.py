"""Finding responses in whitened errors, of shape (n_times, n_trials, n_signals)."""

import numpy as np
from scipy import fft, stats

from ._confounds import CERTAIN, FLAT, LIKELY

LEAST_CYCLES = 4  # whose average is a quarter noise
_N_SHUFFLES = 20  # which tell the spread of chance to a sixth


def response_evidence(white: np.ndarray, codes: np.ndarray, repeats: float) -> float:
    """Tell how surely the errors of a condition's trials have an average in common.

    Each sample occurs in ``repeats`` trials. Sums over a few samples bring out a
    smooth response.
    """
    evidence = 0.0
    for width in (k for k in (1, 4) if k <= len(white)):
        scores, starts = [], np.arange(0, len(white), width)
        for code in np.unique(codes):
            trials = np.add.reduceat(white[:, codes == code], starts)
            if trials.shape[1] > 1:
                power = np.sum(trials**2, axis=1) + np.finfo(float).tiny
                # Without a response this has mean 1 and a variance below 2.
                scores.append(trials.sum(axis=1) ** 2 / power)
        if scores:
            error = np.sqrt(2 * repeats / np.size(scores))
            evidence = max(evidence, float(np.mean(scores) - 1) / error)
    return evidence


def shared_courses(
    white: np.ndarray, width: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find time courses that trials hold in varying amounts, as a response does.

    With G[c] the products of signal c's trials, amounts that several signals share are
    eigenvectors of Σ G[c] G[d], over c ≠ d. They count if they exceed what remains when
    each signal has its trials in an order of its own. Sums over ``width`` samples bring
    out smooth courses. Returns the matrices that take trials to those amounts,
    (n_courses, n_trials), and back.
    """
    levels = np.sqrt(np.mean(white**2, axis=(0, 2))).clip(FLAT**0.5)
    starts, (_, n_trials, n) = np.arange(0, len(white), width), white.shape
    sums = (np.add.reduceat(white, starts) / levels[:, None]).T
    # Sorted signals make the shuffles independent of the channels' order.
    sums = sums[np.argsort(np.sum(sums**2, axis=(1, 2)))]
    left, sizes, _ = np.linalg.svd(sums, full_matrices=False)
    roots = (
        left * sizes[:, None],
        left * sizes[:, None] ** 2,
    )  # of each G and its square

    def shared(orders: np.ndarray) -> np.ndarray:
        once, twice = (
            each[np.arange(n), orders.T].reshape(n_trials, -1) for each in roots
        )
        total = once @ once.T
        return total @ total - twice @ twice.T

    given = np.tile(np.arange(n_trials), (n, 1))
    values, vectors = np.linalg.eigh(shared(given))
    rng = np.random.default_rng(0)
    by_chance: list[float] = []
    while len(by_chance) < _N_SHUFFLES and max(by_chance, default=-np.inf) < values[-1]:
        by_chance.append(np.linalg.eigvalsh(shared(rng.permuted(given, axis=1)))[-1])
    edge = max(*by_chance, np.mean(by_chance) + LIKELY * np.std(by_chance))
    amounts = vectors[:, np.flatnonzero(values > edge)[::-1][: most * (n > 1)]]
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
