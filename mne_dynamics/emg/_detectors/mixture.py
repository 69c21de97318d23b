"""Moving separation of normal mixtures, after Gorshenin et al.

A mixture fitted to each window splits the variance in two: the dynamic component,
which is the spread of the means, and the diffusive one, the mean of the variances.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._cleaning.rest import Rest
from .._trace import Detection, batches, runs_by_span, trailing_mean

_N_NORMALS = 3
# Samples. Chunks advance together, by one step of EM a window, after a run-in of two.
_CHUNK = 500


def em_step(windows: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """Update the weights, means and variances, shape (3, n_normals, n_windows).

    Every normal keeps a little of each sample, so that none dies or collapses.
    """
    weights, means, variances = mixture[:, :, None]
    log = np.log(weights**2 / variances) - (windows - means) ** 2 / variances
    shares = np.exp((log - log.max(axis=0)) / 2)
    shares = 0.97 * shares / shares.sum(axis=0) + 0.03 / len(shares)
    counts = shares.sum(axis=1)
    means = np.einsum("kwn,wn->kn", shares, windows) / counts
    squares = np.einsum("kwn,wn->kn", shares, windows**2) / counts
    variances = np.maximum(squares - means**2, 1e-9 * squares + 1e-12)
    return np.array([counts / len(windows), means, variances])


def moving_components(x: np.ndarray, width: int) -> np.ndarray:
    """Get the dynamic and diffusive parts of the window that ends at each sample."""
    run_in, n_chunks = 2 * width, -(-len(x) // _CHUNK)
    padded = np.pad(x, (run_in + width - 1, n_chunks * _CHUNK - len(x)), "reflect")
    chunks = sliding_window_view(padded, _CHUNK + run_in + width - 1)[::_CHUNK]
    found = np.empty((2, n_chunks, run_in + _CHUNK))
    for group in batches(n_chunks, _CHUNK):
        data = np.ascontiguousarray(chunks[group].T)
        spread = data[:width].var(axis=0) + 1e-12
        mixture = np.ones((3, _N_NORMALS, len(spread))) / _N_NORMALS
        mixture[1] = np.linspace(-0.5, 0.5, _N_NORMALS)[:, None] * np.sqrt(spread)
        mixture[2] = spread
        for t in range(run_in + _CHUNK):
            mixture = em_step(data[t : t + width], mixture)
            weights, means, variances = mixture
            centered = means - np.sum(weights * means, axis=0)
            found[:, group, t] = np.sum(weights * [centered**2, variances], axis=1)
    return found[:, :, run_in:].reshape(2, -1)[:, : len(x)]


def detect(rest: Rest, window: float, n_sigmas: float) -> Detection:
    """Find bursts in a differenced trace, where both passes leave rest's bounds."""
    (trace, mask), width = rest.scaled(), max(rest.trace.samples(window), 10)
    # Mirrored margins keep the windows of one span out of the next.
    margin = 3 * width
    parts = [np.pad(x, margin, "reflect") for x in trace.split()]
    inner = np.concatenate(
        [np.pad(np.ones(len(x), bool), margin) for x in trace.split()]
    )
    x = np.concatenate(parts)
    forward = moving_components(x, width)
    # Both passes are indexed by a window's last sample.
    backward = np.roll(moving_components(x[::-1], width)[:, ::-1], width - 1, axis=1)
    components = np.array([forward, backward])[..., inner]

    quiet = trailing_mean(mask, width) > 0.99
    quiet = quiet if quiet.sum() > width else mask

    def bounds(variances: np.ndarray) -> np.ndarray:
        # The cube root of a variance is close to normal, as the rule requires.
        roots = np.cbrt(variances[..., quiet])
        return (roots.mean(axis=-1) + n_sigmas * roots.std(axis=-1)) ** 3

    outside = np.max(components > bounds(components)[..., None], axis=1)
    total = components.sum(axis=1).mean(axis=0)
    bound = float(bounds(total))
    bursts = []
    # A group is a stretch in which the variance stays raised.
    for start, stop in runs_by_span(trace, total > np.sqrt(bound)):
        crossed = outside[:, start:stop]
        if crossed.any(axis=1).all() and total[start:stop].max() > bound:
            point = start + round(crossed.argmax(axis=1).mean())
            # A window notices a burst only once it holds enough of it.
            level = total[point : point + width].max()
            delay = width * max(total[point] - 1, 0) / max(level - 1, bound - 1)
            first = trace.edges[trace.span_of(start)]
            onset = max(min(point - round(delay), start), first)
            bursts.append((onset, max(stop - 3 * width // 4, onset + 1)))
    threshold = np.full(len(total), bound)
    return Detection(np.array(bursts, int).reshape(-1, 2), total, threshold, components)
