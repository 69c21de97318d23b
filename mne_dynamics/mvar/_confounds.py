"""Finding what passes for a link: lines, overlap, a response, loudness, a late lag.

Blocks have shape (n_times, n_trials, n_signals), and errors are the residuals of an
autoregression in that shape. Frequencies are in cycles a sample.
"""

import numpy as np
from scipy import fft, linalg, ndimage, signal

# Evidence is in standard deviations. Chance reaches this in no search made here, so
# sound data are left exactly as they are.
_CERTAIN = 6.0
_LINE_EVIDENCE = 4.0  # which two channels must have at one frequency
_LINE_WINDOW = 8.0  # s, which resolves a line from a rhythm; half of it still does
_NEAR, _FAR = np.arange(3, 5), np.arange(5, 13)  # bins, outside Hann's main lobe
_MAX_SKIRT = 0.2  # the share of its height that a line may have in the near bins
_FASTEST_RHYTHM = 30.0  # Hz, above which brain activity makes no narrow peak
_MAX_WINDOWS = 200
_LEAST_OVERLAP_CORRELATION = 0.4  # a shift by half a sample leaves 0.64
_LEAST_LATE_CORRELATION = 0.05  # below which a missed link changes no result


def find_lines(blocks: list[np.ndarray], sfreq: float) -> np.ndarray:
    """Find the sinusoids that two or more channels hold, strongest first.

    In short trials a rhythm is as narrow as a line, so slow ones are left alone.
    """
    size = min(round(_LINE_WINDOW * sfreq), max(map(len, blocks)) - 1)
    size = min(size, sum(x[..., 0].size for x in blocks) // 4)
    if size < 2 * _FAR[-1] or blocks[0].shape[2] < 2:
        return np.empty(0)
    windows = [
        x[start : start + size + 1, trial]
        for x in blocks
        for start in range(0, len(x) - size, size)
        for trial in range(x.shape[1])
    ]
    windows = windows[:: -(-len(windows) // _MAX_WINDOWS)]
    power, taper, padding = np.zeros(()), signal.get_window("hann", size)[:, None], 4
    for window in windows:
        each = abs(fft.fft(np.diff(window, axis=0) * taper, padding * size, 0)) ** 2
        power = power + each / (np.median(each, axis=0) + np.finfo(float).tiny)
    bins = np.arange(padding * _FAR[0], padding * size // 2 + 1)

    def around(offsets: np.ndarray) -> np.ndarray:
        sides = [power[bins + padding * side * offsets[:, None]] for side in (-1, 1)]
        return np.median(sides, axis=1).max(axis=0)

    peak, near, far = power[bins], around(_NEAR), around(_FAR)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The cube root makes a mean of periodograms about normal.
        evidence = 3 * (np.cbrt(peak / np.maximum(near, far)) - 1) * len(windows) ** 0.5
    evidence = np.where(near - far < _MAX_SKIRT * (peak - far), evidence, 0)
    second = np.sort(evidence, axis=1)[:, -2]
    best = second == ndimage.maximum_filter1d(second, 4 * padding + 1)
    found = np.flatnonzero(best & (second > _LINE_EVIDENCE))
    mains = np.outer(np.arange(1, 9), [50, 60]).ravel() / sfreq
    # The fundamental is strong enough to get through an anti-aliasing filter.
    mains = np.r_[mains[mains <= 0.5], abs(mains[:2] - mains[:2].round())]
    lines = []
    for line in bins[found[np.argsort(-second[found])]] / (padding * size):
        nearest = mains[abs(mains - line).argmin()]
        resolved = size >= _LINE_WINDOW * sfreq / 2
        if not resolved and abs(nearest - line) <= 1 / size:
            lines.append(nearest)
        elif resolved or line * sfreq > _FASTEST_RHYTHM:
            lines.append(line)
    return np.array(lines)


def line_basis(lines: np.ndarray, n_times: int) -> np.ndarray:
    """Span a level and sinusoids that may drift, in at most a third of the samples."""
    times = np.arange(n_times)[:, None]
    waves = np.exp(2j * np.pi * times * lines[: n_times // 12])
    waves = np.hstack([waves, waves * (times / n_times - 0.5)])
    return linalg.orth(np.hstack([np.ones((n_times, 1)), waves.real, waves.imag]), 1e-6)


def without_lines(block: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Regress the lines out of each trial."""
    if not len(lines):
        return block
    basis = line_basis(lines, len(block))
    return block - np.tensordot(basis, np.tensordot(basis.T, block, 1), 1)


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
        if evidence[1:].max(initial=0) > max(_CERTAIN, evidence[0]):
            repeated[trial] = shared[1 + evidence[1:].argmax()]
    return repeated


def has_response(white: np.ndarray, codes: np.ndarray, repeats: float) -> bool:
    """Tell whether the errors of a condition's trials have an average in common.

    Each sample occurs in ``repeats`` trials.
    """
    scores = []
    for code in np.unique(codes):
        trials = white[:, codes == code]
        if trials.shape[1] > 1:
            power = np.sum(trials**2, axis=1) + np.finfo(float).tiny
            # Without a response this has mean 1 and a variance below 2.
            scores.append(trials.sum(axis=1) ** 2 / power)
    if not scores:
        return False
    return bool(np.mean(scores) - 1 > _CERTAIN * np.sqrt(2 * repeats / np.size(scores)))


def loudness(white: list[np.ndarray]) -> list[np.ndarray] | None:
    """Get the RMS of each trial's errors, or None if they differ only by chance."""
    powers = [np.mean(e**2, axis=(0, 2)) for e in white]
    sizes = np.concatenate([np.full(e.shape[1], e[:, 0].size) for e in white])
    scatter = np.mean((np.concatenate(powers) - 1) ** 2 * sizes / 2)
    if scatter - 1 < _CERTAIN * np.sqrt(2 / len(sizes)) + 0.5:
        return None
    # The floor keeps a stretch of flat signal from outweighing all others.
    return [np.sqrt(np.maximum(power, 1e-3)) for power in powers]


def has_heavy_tails(errors: list[np.ndarray]) -> bool:
    """Tell whether a kurtosis exceeds the Gaussian's, as when a variance changes."""
    flat = np.concatenate([e.reshape(-1, e.shape[2]) for e in errors]) ** 2
    excess = np.mean(flat**2, axis=0) / np.mean(flat, axis=0) ** 2 - 3
    return bool(excess.max() > _CERTAIN * np.sqrt(24 / len(flat)))


def own_filters(errors: list[np.ndarray], n_lags: int) -> np.ndarray | None:
    """Get taps (n_lags + 1, n) that whiten each signal's errors; None if white."""
    lags = range(n_lags + 1)
    lagged = np.array(
        [
            sum(np.sum(e[k:] * e[: max(len(e) - k, 0)], (0, 1)) for e in errors)
            for k in lags
        ]
    )
    count, correlations = sum(e[..., 0].size for e in errors), lagged[1:] / lagged[0]
    excess = count * np.sum(correlations**2, axis=0).mean() - n_lags
    if not n_lags or excess < _CERTAIN * np.sqrt(2 * n_lags / lagged.shape[1]):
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
    return (
        factors if excess > _CERTAIN * 2 / np.sqrt(order * count) else np.ones((n, n))
    )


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
    best, found = _CERTAIN, None
    for source in range(spectra.shape[2]):
        cross = (spectra[:, None, :, source].conj() @ spectra)[:, 0]
        scores = abs(fft.irfft(cross, size, 0)[lags].T) / np.sqrt(counts)
        large = scores / np.sqrt(counts) > _LEAST_LATE_CORRELATION
        # A line or a rhythm raises all lags alike. 0.67 is the median of chance.
        scores *= large / np.maximum(np.median(scores, axis=1, keepdims=True) / 0.67, 1)
        scores[source], scores[:, : first - 1] = 0, 0
        if scores.max() > best:
            target, lag = np.unravel_index(scores.argmax(), scores.shape)
            best, found = scores.max(), (source, int(target), int(lag) + 1)
    return found
