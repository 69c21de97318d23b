"""What is kept of one subject: the head, the averages, and the components in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_type
from .._fitting import find_faults, open_problem
from .._inputs.head import Head
from .._inputs.trials import Evokeds, same_times
from .._response.frame import Frame
from .._results.sources import focal_sources
from .template import Match


@dataclass(frozen=True, kw_only=True)
class Anatomy:
    """A head on the template. A source that the forward solution lacks has no field."""

    head: Head  # with the first m components alone
    normals: np.ndarray  # (n_sources, 3)
    present: np.ndarray  # (n_sources,)
    diffuse: np.ndarray  # (n_sources,), as in a filter
    least_norm: np.ndarray  # (m, m)
    channels: list[str]

    @cached_property
    def sensitivity(self) -> float:
        """The whitened power that a unit of current gives, in the median source."""
        fields = self.head.fields(len(self.head.gain))[self.present]
        return float(np.median(np.mean(fields**2, axis=(1, 2))))


@dataclass(frozen=True, kw_only=True)
class Subject:
    """One subject's data and own posterior, on the template and in that one's frame."""

    anatomy: Anatomy
    conditions: list[str]
    codes: list[int]
    counts: np.ndarray  # of trials, for the conditions and then the regressors
    means: np.ndarray  # (n_counts, n_lags, m), for one unit of each regressor
    lags: np.ndarray
    frame: Frame
    levels: np.ndarray  # (n_atoms,), the noise of an average, as a current in (A·m)²
    wiener_gain: np.ndarray  # (n_atoms,)
    variances: np.ndarray  # (n_parts, n_sources), which times the gammas are the
    gammas: np.ndarray  # (n_parts, n_atoms), mean square currents of an average
    locations: np.ndarray  # (n_foci, n_sources), the probabilities of focal sources
    sizes: np.ndarray  # (n_foci,), their peaks
    faults: list[str]  # what to warn of


def as_recording(data: Any) -> mne.BaseEpochs | Evokeds:
    """Check the type of one subject's data."""
    kinds = mne.BaseEpochs, mne.Evoked, list, tuple
    check_type("The data", data, kinds, "Epochs, an Evoked or a list of Evoked")
    if isinstance(data, mne.BaseEpochs):
        return data
    evokeds = Evokeds([data] if isinstance(data, mne.Evoked) else data)
    evokeds.check_names()
    return evokeds


def condition_names(data: mne.BaseEpochs | Evokeds) -> list[str]:
    """List the conditions that have data."""
    if isinstance(data, Evokeds):
        return data.names
    return [name for name, code in data.event_id.items() if code in data.events[:, 2]]


def check_conditions(names: list[str], expected: list[str]) -> None:
    """Refuse conditions that are not the first subject's."""
    if sorted(names) != sorted(expected):
        raise ValueError(
            f"The conditions are {names}, but those of subject 0 are {expected}. They "
            "are matched by name: rename the events or the comments, or pick those "
            "that all have."
        )


def check_times(times: np.ndarray, expected: np.ndarray) -> None:
    """Refuse times that are not the first subject's."""
    if not same_times(times, expected):
        raise ValueError(
            f"The times are {len(times)} samples from {times[0]:g} to {times[-1]:g} s, "
            f"but those of subject 0 are {len(expected)} from {expected[0]:g} to "
            f"{expected[-1]:g} s. Resample and crop all alike."
        )


def read_subject(
    data: mne.BaseEpochs | Evokeds,
    settings: dict[str, Any],
    match: Match,
    regressors: list[str],
) -> Subject:
    """Learn one subject's components, and take them to the template."""
    faults: list[str] = []
    problem = open_problem(settings, data, regressors=regressors, tell=faults.append)
    recording, head, learner = problem.recording, problem.head, problem.learner()
    averages, sensors = recording.averages(problem.n_cosines), learner.sensors
    fit = learner.learn(averages, problem.sparsity)
    response = fit.estimate(averages)

    def spread(values: np.ndarray) -> np.ndarray:
        result = values[match.columns]
        result[match.columns < 0] = 0
        return result

    def summed(masses: np.ndarray) -> np.ndarray:
        result = np.zeros((len(match.columns), len(masses)))
        np.add.at(result, match.rows, masses.T)
        return result.T

    n_sources, n_conditions = len(match.rows), averages.n_conditions
    gain = spread(head.gain[: fit.m].T.reshape(n_sources, -1, fit.m))
    whole = Head(
        gain=gain.reshape(-1, fit.m).T,
        frames=spread(head.frames),
        depth=spread(head.depth),
        points=spread(head.points),
        spacing=head.spacing,
    )
    # The conditions' mean, and each regressor's coefficient.
    each = np.eye(len(averages.counts))
    pooled = averages.counts * averages.judged()
    weights = [pooled / pooled.sum(), *each[n_conditions:]]
    sources = [source for w in weights for source in focal_sources(response, w)]
    locations = np.reshape(
        [source.probabilities for source in sources], (-1, n_sources)
    )
    scales = np.append(np.ones(n_conditions), recording.scales)[:, None, None]
    powers = np.einsum("sii->s", fit.noise)[fit.frame.bands] / fit.m
    anatomy = Anatomy(
        head=whole,
        normals=spread(learner.normals),
        present=match.columns >= 0,
        diffuse=spread(fit.diffuse),
        least_norm=sensors.least_norm,
        channels=problem.channels,
    )
    return Subject(
        anatomy=anatomy,
        conditions=recording.conditions,
        codes=recording.codes,
        counts=recording.counts,
        means=averages.means[..., : fit.m] / scales,
        lags=recording.timing.lags,
        frame=fit.frame,
        levels=powers * fit.levels / fit.count / anatomy.sensitivity,
        wiener_gain=fit.wiener_gain,
        variances=summed(fit.variances),
        gammas=fit.gammas * fit.levels / fit.count,
        locations=summed(locations),
        sizes=np.array([source.sizes.max() for source in sources]),
        faults=faults + find_faults(problem, learner, averages, response.at_sensors()),
    )
