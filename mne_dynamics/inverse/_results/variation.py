"""How the response varies from trial to trial.

The filter of the average is applied to each trial's deviation from it, and its
components are kept. So they have the same gain in a trial as in the average. What they
leave of the trial is background.
"""

import numpy as np

from .._data.head import Rows
from .._data.trials import Trials
from .._response.components import ComponentFilter
from .estimate import on_samples


class Variation:
    """The courses of the components in each trial, less those in its condition."""

    def __init__(self, fit: ComponentFilter, trials: Trials) -> None:
        self.fit, self.trials = fit, trials
        left = trials.data[..., : fit.m] - trials.means()[trials.kinds, :, : fit.m]
        courses = fit.courses(fit.pull(fit.frame.analyze(trials.window(left))))
        self.courses = np.array([self._on_samples(each.T) for each in courses])

    def _on_samples(self, values: np.ndarray) -> np.ndarray:
        return on_samples(values, self.trials.timing.lags, self.trials.samples)

    def fields(self) -> np.ndarray:
        """Get their fields, shape (n_trials, n_times, n_components)."""
        return self.courses.mT @ (self.fit.currents @ self.fit.head.gain.T)

    def rows(self, trial: int, rows: Rows) -> np.ndarray:
        """Get their currents in one trial, shape (n_rows, n_times)."""
        return rows(self.fit.currents.T) @ self.courses[trial]

    def noise(self, rows: Rows) -> np.ndarray:
        """Get the variance that noise gives those."""
        noise = self.fit.course_errors(rows(self.fit.currents.T))[1]
        return self._on_samples(self.fit.over_lags(noise))
