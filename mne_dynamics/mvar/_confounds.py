"""Finding what passes for a link: drift, glitches, overlap, loudness, a late lag.

Blocks have shape (n_times, n_trials, n_signals), and errors are the residuals of an
autoregression in that shape.
"""

import numpy as np
from scipy import fft, linalg, ndimage

# Evidence is in standard deviations. Chance reaches this in no search made here, so
# sound data are left exactly as they are.
CERTAIN = 6.0
# A response or a drift invents links before it is certain, and costs little to model.
LIKELY = 3.0
_JUMP = 4.0  # standard deviations, which a Gaussian exceeds once in 16,000 samples
_MEDIAN = 0.6745  # of the modulus of a standard normal
FLAT = 1e-3  # the least power of a stretch, so that it cannot outweigh all others
_LEAST_OVERLAP_CORRELATION = 0.4  # a shift by half a sample leaves 0.64
_LEAST_LATE_CORRELATION = 0.05  # below which a missed link changes no result


def whitened(errors: list[np.ndarray]) -> list[np.ndarray]:
    """Give errors the identity as their covariance, by its symmetric root."""
    flat = np.concatenate([e.reshape(-1, e.shape[2]) for e in errors])
    values, vectors = np.linalg.eigh(flat.T @ flat / len(flat))
    root = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T
    return [e @ root for e in errors]


def repeated_samples(white: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """Count the first errors of each trial that the one before it in time has too.

    Events cannot tell: resampling keeps their old rate, and arrays have none.
    """
    n_times, n_trials, n = white.shape
    repeated, shared = np.zeros(n_trials, int), np.arange(n_times, 0, -1)
    size = fft.next_fast_len(2 * n_times, real=True)
    for before, trial in zip(sequence, sequence[1:], strict=False):
        # Signs make the level of chance the same in loud and in quiet stretches.
        a, b = (fft.rfft(np.sign(white[:, k]), size, 0) for k in (before, trial))
        alike = fft.irfft(np.sum(a * b.conj(), axis=1), size)[:n_times] / (shared * n)
        evidence = alike * np.sqrt(shared * n) * (alike > _LEAST_OVERLAP_CORRELATION)
        # What trials share with no shift is their response.
        if evidence[1:].max(initial=0) > max(CERTAIN, evidence[0]):
            repeated[trial] = shared[1 + evidence[1:].argmax()]
    return repeated


def large_errors(errors: np.ndarray, length: int) -> np.ndarray:
    """Mark the errors that jump out of the ``length`` samples around them."""
    parts = np.array_split(abs(errors), max(len(errors) // length, 1))
    return np.concatenate([e * _MEDIAN > _JUMP * np.median(e, axis=0) for e in parts])


def coinciding(marks: np.ndarray, reach: int) -> np.ndarray:
    """Find the (n_times, n_trials) marks that have one in another channel nearby."""
    near = ndimage.maximum_filter1d(marks, 2 * reach + 1, axis=0, mode="constant")
    return marks.any(axis=2) & (near.sum(axis=2) > 1)


def has_drift(blocks: list[np.ndarray], length: int) -> bool:
    """Tell whether two channels keep their level from one stretch to the next."""
    means = np.concatenate(
        [
            np.stack([part.mean(axis=0) for part in parts], 1).reshape(-1, x.shape[2])
            for x in blocks
            for parts in [np.array_split(x, max(len(x) // length, 1))]
        ]
    )
    if means.shape[1] < 2:
        return False
    # Ranks make the level of chance the same in loud and in quiet stretches.
    ranks = means.argsort(axis=0).argsort(axis=0) - (len(means) - 1) / 2
    alike = np.sum(ranks[1:] * ranks[:-1], axis=0) / max(np.sum(ranks[:, 0] ** 2), 1)
    evidence = np.sort(alike) * np.sqrt(len(means))
    return bool(max(evidence[-2], evidence.sum() / len(evidence) ** 0.5) > LIKELY)


def loudness(white: list[np.ndarray]) -> list[np.ndarray] | None:
    """Get the RMS of each trial's errors, or None if they differ only by chance."""
    powers = [np.mean(e**2, axis=(0, 2)) for e in white]
    sizes = np.concatenate([np.full(e.shape[1], e[:, 0].size) for e in white])
    scatter = np.mean((np.concatenate(powers) - 1) ** 2 * sizes / 2)
    if scatter - 1 < CERTAIN * np.sqrt(2 / len(sizes)) + 0.5:
        return None
    return [np.sqrt(np.maximum(power, FLAT)) for power in powers]


def has_heavy_tails(errors: list[np.ndarray]) -> bool:
    """Tell whether a kurtosis exceeds the Gaussian's, as when a variance changes."""
    flat = np.concatenate([e.reshape(-1, e.shape[2]) for e in errors]) ** 2
    excess = np.mean(flat**2, axis=0) / np.mean(flat, axis=0) ** 2 - 3
    return bool(excess.max() > CERTAIN * np.sqrt(24 / len(flat)))


def own_filters(errors: list[np.ndarray], n_lags: int) -> np.ndarray | None:
    """Get taps (n_lags + 1, n) that whiten each signal's errors; None if white."""
    lags = range(n_lags + 1)
    # Each trial counts alike, or a few loud ones would seem coloured by chance.
    errors = [e / (e.std(axis=(0, 2))[:, None] + np.finfo(float).tiny) for e in errors]
    lagged = np.array(
        [
            sum(np.sum(e[k:] * e[: max(len(e) - k, 0)], (0, 1)) for e in errors)
            for k in lags
        ]
    )
    count, correlations = sum(e[..., 0].size for e in errors), lagged[1:] / lagged[0]
    excess = count * np.sum(correlations**2, axis=0).mean() - n_lags
    if not n_lags or excess < CERTAIN * np.sqrt(2 * n_lags / lagged.shape[1]):
        return None
    return np.array(
        [np.r_[1, -linalg.solve_toeplitz(r[:-1], r[1:])] for r in lagged.T]
    ).T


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


def late_link(
    errors: list[np.ndarray], first: int, last: int
) -> tuple[int, int, int] | None:
    """Find the source, target and lag of a link that stands out from first to last."""
    last = min(last, max(map(len, errors)) // 2)
    if last < max(first, 20) or errors[0].shape[2] < 2:
        return None
    length, size = 3 * last, fft.next_fast_len(4 * last, real=True)
    # Clipping keeps two artefacts that follow each other from counting as a link.
    parts = [
        np.clip(e[start : start + length], -3, 3)
        for e in whitened(errors)
        for start in range(0, len(e), length)
    ]
    spectra = np.hstack([fft.rfft(part, size, 0) for part in parts])
    lags = np.arange(1, last + 1)
    counts = sum(np.maximum(len(part) - lags, 0) * part.shape[1] for part in parts)
    best, found = CERTAIN, None
    for source in range(spectra.shape[2]):
        cross = (spectra[:, None, :, source].conj() @ spectra)[:, 0]
        scores = abs(fft.irfft(cross, size, 0)[lags].T) / np.sqrt(counts)
        large = scores / np.sqrt(counts) > _LEAST_LATE_CORRELATION
        # A line or a rhythm raises all lags alike.
        scores *= large / np.maximum(
            np.median(scores, axis=1, keepdims=True) / _MEDIAN, 1
        )
        scores[source], scores[:, : first - 1] = 0, 0
        if scores.max() > best:
            target, lag = np.unravel_index(scores.argmax(), scores.shape)
            best, found = scores.max(), (source, int(target), int(lag) + 1)
    return found
