"""Finding what passes for a link: lines, drift, overlap, responses and loudness.

Blocks have shape (n_times, n_trials, n_signals), and errors are the residuals of an
autoregression in that shape. Frequencies are in cycles a sample.
"""

import numpy as np
from scipy import fft, linalg, ndimage, signal

# Evidence is in standard deviations. Chance reaches this in no search made here, so
# sound data are left exactly as they are.
CERTAIN = 6.0
# A response or a drift invents links before it is certain, and costs little to model.
LIKELY = 3.0
_LINE_EVIDENCE = 4.0  # which two channels must have at one frequency
_LINE_WINDOW = 8.0  # s, which resolves a line from a rhythm; half of it still does
_NEAR, _FAR = np.arange(3, 5), np.arange(5, 13)  # bins, outside Hann's main lobe
_MAX_SKIRT = 0.2  # the share of its height that a line may have in the near bins
_FASTEST_RHYTHM = 30.0  # Hz, above which brain activity makes no narrow peak
_MAX_WINDOWS = _MAX_TRIALS = 200  # more add time, and no evidence that is needed
_JUMP = 4.0  # standard deviations, which a Gaussian exceeds once in 16,000 samples
_PHASE_JUMP = 3.0  # medians, which the modulus of noise exceeds once in 500 times
_SLACK = 3  # samples, by which the time of such a jump is uncertain
_MEDIAN = 0.6745  # of the modulus of a standard normal
LEAST_CYCLES = 4  # whose average is a quarter noise
_FLAT = 1e-3  # the least power of a stretch, so that it cannot outweigh all others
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
        if evidence[1:].max(initial=0) > max(CERTAIN, evidence[0]):
            repeated[trial] = shared[1 + evidence[1:].argmax()]
    return repeated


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


def _agreement(white: np.ndarray) -> float:
    """Tell how surely trials that are alike in one signal are so in the others."""
    pairs, sums = np.triu_indices(white.shape[1], 1), np.zeros(())
    for x in white.T:
        alike = (x @ x.T)[pairs]
        sums = sums + np.array([alike, alike**2, (alike**2) ** 2])
    variance = 2 * np.sum(sums[1] ** 2 - sums[2])
    return float(np.sum(sums[0] ** 2 - sums[1]) / np.sqrt(max(variance, 1e-12)))


def shared_courses(
    white: np.ndarray, width: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find time courses that trials hold in varying amounts, as a response does.

    They are the singular vectors of the trials × (times, signals) matrix beyond the
    largest that chance gives, by Tracy and Widom's law. Sums over ``width``
    samples bring out smooth ones. Returns the matrices that take trials to those
    amounts, (n_courses, n_trials), and back.
    """
    levels = np.sqrt(np.mean(white**2, axis=(0, 2))).clip(_FLAT**0.5)
    starts = np.arange(0, len(white), width)
    sums = np.add.reduceat(white, starts) / np.sqrt(width) / levels[:, None]
    # Taking out what single channels have would make the others seem related to them.
    if _agreement(sums[:, :_MAX_TRIALS]) < LIKELY:
        return np.empty((0, len(levels))), np.empty((len(levels), 0))
    flat = sums.swapaxes(0, 1).reshape(len(levels), -1)
    wide = len(flat) <= flat.shape[1]
    values, vectors = np.linalg.eigh(flat @ flat.T if wide else flat.T @ flat)
    roots = np.sqrt(flat.shape)
    edge = roots.sum() ** 2 + LIKELY * roots.sum() * np.sum(1 / roots) ** (1 / 3)
    kept = np.flatnonzero(values > edge)[::-1][:most]
    amounts = (
        vectors[:, kept] if wide else flat @ vectors[:, kept] / values[kept] ** 0.5
    )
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
    return periods[np.argmax(evidence)] if max(evidence, default=0) > CERTAIN else None


def large_errors(errors: np.ndarray, length: int) -> np.ndarray:
    """Mark the errors that jump out of the ``length`` samples around them."""
    parts = np.array_split(abs(errors), max(len(errors) // length, 1))
    return np.concatenate([e * _MEDIAN > _JUMP * np.median(e, axis=0) for e in parts])


def phase_jumps(block: np.ndarray, line: float, width: int) -> np.ndarray:
    """Mark where a line differs most between the ``width`` samples before and after."""
    marks = np.zeros(block.shape, bool)
    if len(block) > 4 * width:
        wave = np.exp(-2j * np.pi * line * np.arange(1, len(block)))[:, None, None]
        sums = np.cumsum(np.diff(block, axis=0) * wave, axis=0)
        steps = abs(sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width])
        peaks = steps == ndimage.maximum_filter1d(steps, 2 * width + 1, axis=0)
        peaks &= steps > _PHASE_JUMP * np.median(steps, axis=(0, 1))
        marks[width + 1 : -width] = peaks
    return ndimage.maximum_filter1d(marks, 2 * _SLACK + 1, axis=0)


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
    return [np.sqrt(np.maximum(power, _FLAT)) for power in powers]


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
