"""How well the response in one half of the trials predicts the other half."""

from collections.abc import Sequence

import numpy as np

from .._inputs.averages import Averages, sensor_power
from .prior import Learner


def cross_validate(
    learner: Learner,
    halves: Sequence[Averages],
    mixing: np.ndarray,
    sparsity: float,
    scored: np.ndarray,
) -> float:
    """Give the held-out R² at the sensors, over the lags that are ``scored``."""
    both = np.minimum(halves[0].counts, halves[1].counts) * halves[0].judged()
    left = total = 0.0
    for train, test in (halves, halves[::-1]):
        response = learner.learn(train, sparsity).estimate(train)
        fitted = response.at_sensors().reshape(test.means.shape)
        wanted, found = test.means[:, scored], fitted[:, scored]
        total += both @ sensor_power(wanted, mixing).sum(axis=1)
        left += both @ sensor_power(wanted - found, mixing).sum(axis=1)
    return float(1 - left / total)
