"""The window-variance detector, in the six steps of Gorshenin et al."""

import numpy as np
from scipy.stats import chi2

from ..._data.spans import runs
from .._cleaning.rest import Rest
from .._trace import Detection, runs_by_span, trailing_mean

_MIN_EPOCH = 1.0  # s
_REST_QUANTILE = 0.95


def detect(rest: Rest, window: float) -> Detection:
    """Find bursts with a threshold that each rest interval sets for its own."""
    trace, width = rest.scaled()[0], max(rest.trace.samples(window), 4)
    variance = trace.map(
        lambda x: trailing_mean(x**2, width) - trailing_mean(x, width) ** 2
    ).data
    dof = width / rest.redundancy
    bound = chi2.isf(1e-6, dof) / dof  # what rest hardly ever reaches
    threshold = np.full(len(variance), bound)
    if not (active := variance > bound).any():
        return Detection(np.empty((0, 2), int), variance, threshold)

    # 1 and 2: base points, where the variance rises through a high quantile. Its
    # order follows from the share of time that is not rest.
    base = runs(variance >= np.quantile(variance, 1 - active.mean() / 2))[:, 0]
    # 3: intervals of a least length, cut midway between base points.
    cuts = [0]
    for cut in ((base[:-1] + base[1:]) // 2).tolist():
        if cut - cuts[-1] >= trace.samples(_MIN_EPOCH):
            cuts.append(cut)
    # 4: preliminary points, from each interval's own distribution. A movement lasts
    # until the variance is back within the range of rest.
    for start, stop in zip(cuts, [*cuts[1:], len(variance)], strict=True):
        halfway = np.sqrt(np.quantile(variance[start:stop], 0.99))
        threshold[start:stop] = np.clip(halfway, bound, 2 * bound)
    crossed = np.r_[0, np.cumsum(variance > threshold)]
    bursts = runs_by_span(trace, variance > np.sqrt(bound))
    bursts = bursts[np.diff(crossed[bursts])[:, 0] > 0]

    # 5: the last moment below the quantile of the rest that came before.
    earliest = np.maximum(
        trace.edges[trace.span_of(bursts[:, 0])], np.r_[0, bursts[:-1, 1]]
    )
    for burst, first in zip(bursts, earliest, strict=True):
        point = burst[0] + np.argmax(variance[slice(*burst)] > threshold[slice(*burst)])
        before = variance[first : max(point - width, first)]
        if len(before):
            level = min(np.quantile(before, _REST_QUANTILE), bound)
            threshold[first:point] = level
            burst[0] = first + np.flatnonzero(variance[first:point] <= level)[-1] + 1
        # The window trails, so it stays high for most of its width after the end.
        burst[1] = max(burst[1] - 3 * width // 4, burst[0] + 1)
    # 6, the removal of false responses, is common to all methods.
    return Detection(bursts, variance, threshold)
