"""From a component's field to its currents: the mean over the places of its source.

The error of the head model is the same at all times, so no average lessens it. It is
added to the noise of the measured field, as a share of that field at each sensor.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._inputs.head import Head
from .candidates import Candidates
from .places import Measurement, Places
from .sensors import Sensors

# The error of the head model, as a share of a field's size at the sensors. The
# likelihood of a place counts for 1 / TEMPERATURE, which stands for the errors that are
# not independent at the sensors. Both were chosen for the replication of real EEG.
HEAD_ERROR, TEMPERATURE = 0.3, 4.0


@dataclass(frozen=True, kw_only=True)
class Foci:
    """The posteriors of focal sources. A mirrored pair is two of them."""

    parts: np.ndarray  # (n,), the component of each
    probabilities: np.ndarray  # (n, n_sources), which sum to that of its being focal
    moments: np.ndarray  # (n, n_sources, 3), those times the mean moment, for b = 1
    squares: np.ndarray  # (n, n_sources, 3), and times its mean square


def join_foci(some: list[Foci], n_sources: int) -> Foci:
    """List the sources of several components, of which there may be none."""
    vectors = np.zeros((0, n_sources, 3))
    none = Foci(
        parts=np.zeros(0, int),
        probabilities=vectors[..., 0],
        moments=vectors,
        squares=vectors,
    )
    return Foci(
        **{
            field.name: np.concatenate([getattr(f, field.name) for f in (none, *some)])
            for field in fields(Foci)
        }
    )


@dataclass(frozen=True, kw_only=True)
class Located:
    """The posterior of the currents that made a field."""

    currents: np.ndarray  # (n_sources, n_ori), the mean
    powers: np.ndarray  # (n_sources,), the mean square
    foci: Foci


def locate(
    head: Head,
    candidates: Candidates,
    sensors: Sensors,
    measured: Measurement,
    part: int,
) -> Located:
    """Find the currents of the component ``part``."""
    own, metric = sensors.own_covariance, sensors.metric
    size = measured.field @ metric @ measured.field / np.vdot(own, metric)
    measured = replace(measured, noise=measured.noise + HEAD_ERROR**2 * size * own)
    places = Places(candidates, sensors, measured, slice(None), temperature=TEMPERATURE)
    first, second = places.moments()
    p, mean, square = candidates.by_side(places.probabilities(), first, second)
    diffuse = sensors.currents(head, places.diffuse_pull())
    return Located(
        currents=candidates.states(first) + diffuse,
        powers=candidates.powers(second) + np.sum(diffuse**2, axis=1),
        foci=Foci(
            parts=np.full(len(p), part), probabilities=p, moments=mean, squares=square
        ),
    )
