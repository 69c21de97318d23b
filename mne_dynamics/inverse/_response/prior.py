"""From averages to a filter: the noise, the components, and the diffuse remainder.

It is validated by how well the response in one half of the trials predicts the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs.averages import MIN_DEVIATIONS, Averages, sensor_power
from .._inputs.head import Head
from .._inputs.recording import Recording
from .candidates import Candidates, Sensors, make_candidates, make_sensors
from .filter import ComponentFilter
from .foci import locate
from .frame import Frame, make_frame
from .noise import Structure, make_noise
from .search import ComponentSearch

# Conditions are learned through their strongest combinations, in which a response
# that they share adds up.
_MAX_SERIES = 6
# This much of the remainder passes anywhere. So a response too weak to be noticed still
# shows, as in a minimum-norm estimate, and the baseline shows the noise.
_MIN_GAIN = 0.2


@dataclass(frozen=True, kw_only=True)
class Separated:
    """The components of some averages, before their sources are located."""

    search: ComponentSearch
    shares: np.ndarray  # (n_series,), of each one's variance in the filter's
    ratios: np.ndarray  # (n_series, n_atoms), of each one's noise to the filter's
    count: float


@dataclass(frozen=True, kw_only=True)
class Learner:
    """What is fixed while the prior of a response is learned."""

    head: Head
    normals: np.ndarray  # (n_sources, 3)
    sensors: Sensors
    frame: Frame
    structure: Structure | None

    @cached_property
    def candidates(self) -> Candidates:
        """The sources that a component could be."""
        return make_candidates(self.head, self.normals, self.sensors.m)

    def learn(self, averages: Averages, sparsity: float) -> ComponentFilter:
        """Learn the filter of some averages."""
        return self._make_filter(self._find(averages, sparsity))

    def _find(self, averages: Averages, sparsity: float) -> Separated:
        """Learn their noise and their components. A regressor is one series."""
        frame, split = self.frame, averages.n_conditions
        noise = make_noise(self.sensors, frame, averages, self.structure)
        every = frame.analyze(averages.standardized()[..., : self.sensors.m])
        series, shares, count = every[split:], np.ones(averages.n_slopes), 1.0
        ratios = frame.by_atom(averages.ratios())[split:]
        if (used := np.flatnonzero(averages.counts[:split])).size:
            powers = np.einsum("sii->s", noise.matrices)[frame.bands] * noise.levels
            mixed, needed, count = _mix(
                every[used], averages.counts[used], frame.weights / powers
            )
            series, shares = np.vstack([mixed, series]), np.append(needed, shares)
            ratios = np.vstack([np.ones(mixed.shape[:2]), ratios])
        search = ComponentSearch(
            self.candidates,
            self.sensors,
            frame,
            noise,
            series,
            noise.levels * ratios,
            sparsity,
        )
        return Separated(search=search.run(), shares=shares, ratios=ratios, count=count)

    def _make_filter(self, found: Separated) -> ComponentFilter:
        """Locate the components' sources."""
        head, sensors, search = self.head, self.sensors, found.search
        currents, powers, foci = locate(search)
        whole, steady = search.noise.final()
        weights = found.shares[:, None] * found.ratios
        return ComponentFilter(
            head=head,
            frame=self.frame,
            count=found.count,
            noise=whole,
            levels=search.noise.levels,
            variances=powers / np.sum(head.frames**2, axis=(1, 2)),
            gammas=np.einsum("pa,pal->la", weights, search.time_courses().variances),
            diffuse=sensors.diffuse / sensors.norms,
            passing=sensors.least_norm @ steady,
            wiener_gain=self._wiener_gain(search, found.shares),
            topographies=search.topographies(),
            currents=currents,
            foci=foci,
        )

    def _wiener_gain(self, search: ComponentSearch, shares: np.ndarray) -> np.ndarray:
        """Compute the Wiener gain snr / (1 + snr) of each atom, at the sensors."""
        metric = self.sensors.metric
        power = np.vecdot(search.data @ metric, search.data)
        quiet = search.noise.powers(metric)[self.frame.bands]
        snr = shares @ np.maximum(power / quiet - 1, 0)
        return np.maximum(snr / (1 + snr), _MIN_GAIN)


def _mix(
    series: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Rotate standardised averages to their strongest mixtures, with the same noise.

    Also gives the share of each that the condition with most of it needs, in a filter
    for the harmonic mean of the counts, and that mean. Strays take no part in it.
    """
    flat = (series * np.sqrt(weights)[:, None]).reshape(len(series), -1)
    rotation = np.linalg.eigh(flat @ flat.T)[1][:, : -_MAX_SERIES - 1 : -1]
    # A filter made for a rare condition with a few trials would shrink all the others.
    stray = counts < min(MIN_DEVIATIONS, counts.max() / MIN_DEVIATIONS)
    count = float(1 / np.mean(1 / counts[~stray]))
    shares = rotation**2 * np.where(stray, 1, count / counts)[:, None]
    return np.tensordot(rotation.T, series, 1), shares.max(axis=0), count


def make_learner(
    head: Head,
    normals: np.ndarray,
    recording: Recording,
    n_cosines: int,
    structure: Structure | None,
    *,
    sines: bool,
) -> Learner:
    """Prepare to learn the responses of a recording."""
    timing = recording.timing
    return Learner(
        head=head,
        normals=normals,
        sensors=make_sensors(head, recording.mixing),
        frame=make_frame(len(timing.lags), n_cosines, timing.sfreq, sines),
        structure=structure,
    )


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
