"""From averages to a filter: the noise, the focal parts, and the diffuse remainder."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._data.averages import MIN_DEVIATIONS, Averages
from .._data.head import Head
from .._data.recording import Recording
from .filter import Filter
from .frame import Frame, make_frame
from .noise import Noise, Structure, make_noise
from .search import Search
from .sensors import Sensors, make_sensors

# Conditions are learned through their strongest combinations, in which a response
# that they share adds up.
_MAX_SERIES = 6
# A condition with a few trials, and under this share of the commonest one's, is a
# stray. A filter made for it would shrink all the others.
_STRAY = 1 / 8
# True sources lie off the grid, so each variance is shared with the neighbours, over
# a Gaussian of this width in spacings of the grid, cut at three widths.
_BLUR = 0.6
# The most likely prior shrinks a response by the share of noise in it. A wider one
# halves that bias, and predicts held-out trials of real recordings better.
_WIDENING = 2.0
# Diffuse currents pass where the power at the sensors, smoothed over some atoms, is
# above this many times the noise's. A strong response opens all atoms in part.
_THRESHOLD, _SMOOTHING, _OVERALL = 1.3, 3.0, 0.25
_MIN_KEEP = 1e-3  # so that noise alone still gives a map, if a faint one
# They leave out the patterns that need more current than this share of the broadest
# one's power is worth, such as those of single channels.
_RIDGE = 0.03


@dataclass(frozen=True, kw_only=True)
class Learner:
    """What is fixed while the prior of a response is learned."""

    head: Head
    sensors: Sensors
    frame: Frame
    structure: Structure | None

    def filters(
        self, averages: Averages, sparsities: Sequence[float]
    ) -> Iterator[Filter]:
        """Learn a filter for each of some rising sparsities."""
        noise = make_noise(self.sensors, self.frame, averages, self.structure)
        series, shares, count = self._series(averages, noise)
        search = Search(self.sensors, self.frame, noise, series)
        for index, sparsity in enumerate(sparsities):
            (search.tighten if index else search.run)(sparsity)
            relaxed, (whole, steady) = search.relaxed(), search.noise.final()
            widths = _WIDENING * relaxed.credence()
            yield Filter(
                head=self.head,
                frame=self.frame,
                count=count,
                noise=whole,
                levels=noise.levels,
                variances=self._blur(relaxed.variances) / self.sensors.norms,
                profiles=widths[:, None] * (shares @ relaxed.profiles()),
                diffuse=self.sensors.diffuse / self.sensors.norms,
                passing=self._least_norm() @ steady,
                keep=self._keep(series, shares, search.noise),
            )

    def _series(
        self, averages: Averages, noise: Noise
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Rotate the standardised averages, which leaves their noise as it is.

        Also returns the share of each series' variance that the condition with most
        of it needs, for a filter at the harmonic mean of the counts, and that mean.
        Strays take no part in the mean.
        """
        frame, used = self.frame, averages.counts > 0
        counts = averages.counts[used]
        series = frame.analyze(averages.standardized()[used, :, : self.sensors.m])
        scales = (
            frame.weights
            / noise.levels
            / np.einsum("sii->s", noise.matrices)[frame.bands]
        )
        flat = (series * np.sqrt(scales)[:, None]).reshape(len(series), -1)
        rotation = np.linalg.eigh(flat @ flat.T)[1][:, : -_MAX_SERIES - 1 : -1]
        stray = counts < min(MIN_DEVIATIONS, _STRAY * counts.max())
        count = float(1 / np.mean(1 / counts[~stray]))
        counts = np.where(stray, count, counts)
        shares = np.max(rotation**2 * count / counts[:, None], axis=0)
        return np.tensordot(rotation.T, series, 1), shares, count

    def _blur(self, variances: np.ndarray) -> np.ndarray:
        """Share each variance with the neighbours, less so with those of weak gain."""
        points, width = self.head.points, _BLUR * self.head.spacing
        tree, blurred = KDTree(points), np.zeros_like(variances)
        for source in np.flatnonzero(variances.any(axis=0)):
            near = tree.query_ball_point(points[source], 3 * width)
            squared = np.sum((points[near] - points[source]) ** 2, axis=1) / width**2
            weights = np.exp(-0.5 * squared) * np.sqrt(self.sensors.norms[near])
            blurred[:, near] += np.outer(variances[:, source], weights / weights.sum())
        return blurred

    def _least_norm(self) -> np.ndarray:
        """Get (D + λ M⁻¹)⁻¹, for the diffuse covariance D and the sensors' metric M."""
        metric, diffuse = self.sensors.metric, self.sensors.diffuse_covariance()
        product = metric @ diffuse
        ridge = _RIDGE * np.linalg.eigvals(product).real.max()
        return np.linalg.solve(product + ridge * np.eye(len(metric)), metric)

    def _keep(self, series: np.ndarray, shares: np.ndarray, noise: Noise) -> np.ndarray:
        """Compute the Wiener gain snr / (1 + snr) of each atom, at the sensors."""
        frame, metric = self.frame, self.sensors.metric
        power = np.einsum("pai,pai->pa", series @ metric, series)
        quiet = noise.powers(metric)[frame.bands] * noise.levels
        index = np.arange(len(quiet))
        near = np.exp(
            -0.5 * np.minimum(((index - index[:, None]) / _SMOOTHING) ** 2, 100)
        )
        near *= (frame.bands == frame.bands[:, None]) * frame.weights[:, None]
        local = np.maximum(power @ near / (quiet @ near) / _THRESHOLD - 1, 0)
        overall = np.maximum(
            power @ frame.weights / (quiet @ frame.weights) - _THRESHOLD, 0
        )
        snr = shares @ (_WIDENING * local + _OVERALL * overall[:, None])
        return np.maximum(snr / (1 + snr), _MIN_KEEP)


def make_learner(
    head: Head, recording: Recording, n_cosines: int, structure: Structure | None
) -> Learner:
    """Prepare to learn the responses of a recording."""
    timing = recording.timing
    return Learner(
        head=head,
        sensors=make_sensors(head, recording.mixing),
        frame=make_frame(len(timing.lags), n_cosines, timing.sfreq),
        structure=structure,
    )
