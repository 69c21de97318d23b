"""Judging filters by how well one half of the trials predicts the other."""

from collections.abc import Sequence

import numpy as np

from .._data.averages import Averages, sensor_power
from .prior import Learner

# Without trials, the sparsity that localises best in simulations while real responses
# are kept. With them, a lower one is tried too. A higher one is not: half the trials
# cannot see the weak, brief sources that it drops, and would nearly always choose it.
DEFAULT_SPARSITY = 2.5
SPARSITIES = (1.7, DEFAULT_SPARSITY)
# Another is taken only if it gains this many standard errors on the default.
_MIN_GAIN = 1.0


def cross_validate(
    learner: Learner,
    halves: Sequence[Averages],
    mixing: np.ndarray,
    sparsity: float | None,
) -> tuple[float, float]:
    """Give the sparsity, chosen if it is None, and its held-out R² at the sensors.

    The choice goes by the misfit under the noise model, which sees faint sources that
    the R², ruled by the broadest patterns, does not.
    """
    options: Sequence[float] = (sparsity or DEFAULT_SPARSITY,)
    if sparsity is None and all(half.has_trials() for half in halves):
        options = SPARSITIES
    both = np.sqrt(np.minimum(halves[0].counts, halves[1].counts))[:, None, None]
    misfits, left, total = [], np.zeros(len(options)), 0.0
    for train, test in (halves, halves[::-1]):
        total += sensor_power(both * test.means, mixing).sum()
        for index, fit in enumerate(learner.filters(train, options)):
            fields = fit.estimate(train).at_sensors().reshape(test.means.shape)
            residual = both * (test.means - fields)
            left[index] += sensor_power(residual, mixing).sum()
            each = fit.misfits(fit.frame.analyze(residual[..., : fit.m]))
            misfits.append(fit.frame.weights * each.sum(axis=0))
    best = 0
    if len(options) > 1:
        best = options.index(DEFAULT_SPARSITY)
        by_option = np.reshape(misfits, (2, len(options), -1)).sum(axis=0)
        gains = by_option[best] - by_option
        errors = np.sqrt(np.sum(gains**2 / learner.frame.weights.clip(1e-3), axis=1))
        margins = gains.sum(axis=1) - _MIN_GAIN * errors
        best = int(margins.argmax()) if margins.max() > 0 else best
    return options[best], float(1 - left[best] / total)
