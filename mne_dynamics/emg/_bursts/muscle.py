"""From one muscle's signal to its bursts, by any of the methods."""

from dataclasses import dataclass, replace

import numpy as np

from .._cleaning.filters import remove_artefacts
from .._cleaning.floor import STRONG
from .._cleaning.rest import Rest, find_rest, whiten
from .._detectors import mixture, window_variance
from .._detectors.likelihood import EVEN, TRANSIENT, Levels, follow_level
from .._frames import Frames
from .._trace import Detection, Trace, blocks, decibels, moving_mean
from . import selection
from .movements import Movements, find_movements
from .onsets import midmean, onset_posteriors, rate_onsets
from .table import Muscle, Table
from .tremor import unparted_rhythm

# Faster recordings are averaged down to these rates, in Hz. Differences, which the
# mixture takes, would otherwise favour the noise above the band of the EMG.
RATES = dict(likelihood=2000.0, window_variance=1000.0, mixture=500.0)


@dataclass
class Settings:
    """The options of detection; times are in seconds."""

    method: str
    min_duration: float
    max_duration: float
    min_interval: float
    min_snr: float | None
    max_delay: float
    window: float
    n_sigmas: float
    envelope: bool | None


def find_bursts(
    trace: Trace, settings: Settings, muscle: Muscle, keep: bool
) -> tuple[Table, str, float]:
    """Detect the bursts of a cleaned trace, and ``keep`` it in the muscle or not.

    Also gives the cause if there is none, and the Hz of a tremor that was not parted.
    """
    frames, longest = Frames(trace), settings.max_duration
    white = remove_artefacts(whiten(find_rest(trace, frames, longest)), frames)
    rest = find_rest(white, frames, longest)
    levels = follow_level(rest, settings.min_duration)
    detection = _as_in_the_paper(trace, frames, settings)
    found, cause = _select(levels, rest, detection, settings)
    tremor = unparted_rhythm(rest, found.limits[:, 0])

    bursts = frames.starts[found.limits]
    shifts, posteriors = onset_posteriors(rest, levels, found)
    chosen = midmean(shifts, posteriors)
    if detection is not None:
        # The method's onset stands, unless it lies a whole transient earlier.
        own = _own_starts(detection, bursts) - bursts[:, 0]
        chosen = np.where(own > chosen - trace.samples(TRANSIENT), own, chosen)
    bursts[:, 0] += np.round(chosen).astype(int)
    limits = trace.in_recording(bursts - [0, 1]) + [0, 1]
    # The recording may be faster than the trace.
    limits[:, 0] += np.round((chosen - np.round(chosen)) * trace.decim).astype(int)
    power = selection.summed(rest.power, found.limits) / np.diff(found.limits)[:, 0]
    table = Table.drawn(muscle.code, limits, power)
    table.corrected[:] = False
    table.confidence, table.uncertainty = rate_onsets(
        rest, levels, found, bursts[:, 0], shifts - chosen[:, None], posteriors
    )

    before = bursts[:, 0] - trace.edges[trace.span_of(bursts[:, 0])]
    rows = found.seen & (before > trace.samples(TRANSIENT))
    if len(rows) and not rows.any():
        cause = (
            "its activity is already under way where the recording or the epochs "
            "start, or resume after a BAD span or a dropout. Include more rest"
        )
    elif len(rows) and settings.min_snr is not None:
        cause = (
            f"its strongest burst has {table.snr[rows].max():.1f} dB, less than "
            f"min_snr={settings.min_snr:g}"
        )
        rows &= table.snr >= settings.min_snr
    if trace.envelope:
        cause += ". It was read as an envelope; if it is none, pass envelope=False"
    if trace.period:
        cause += f". An artefact at {trace.sfreq / trace.period:.3g} Hz was subtracted"
    if keep:
        _keep(muscle, trace, rest, detection)
    # Whoever asks for pauses as long as its cycle wants a tremor as one burst.
    return table[rows], cause, tremor if tremor * settings.min_interval < 1 else 0.0


def _as_in_the_paper(
    trace: Trace, frames: Frames, settings: Settings
) -> Detection | None:
    """Run one of the paper's methods, if chosen, on the signal that it is made for."""
    if settings.method == "likelihood":
        return None
    trace = remove_artefacts(trace, frames)
    if settings.method == "window_variance":
        rest = find_rest(trace, frames, settings.max_duration)
        return window_variance.detect(rest, settings.window)
    changes = trace.map(lambda x: np.diff(x, prepend=x[0]))
    rest = find_rest(changes, frames, settings.max_duration)
    found = mixture.detect(rest, settings.window, settings.n_sigmas)
    variance = frames.by_sample(rest.variance) * trace.by_sample(trace.unit**2)
    return replace(found, components=found.components * variance)


def _own_starts(detection: Detection, bursts: np.ndarray) -> np.ndarray:
    """Find the start of the method's first stretch that ends after a burst starts."""
    starts, stops = detection.bursts.T
    firsts = np.searchsorted(np.maximum.accumulate(stops), bursts[:, 0], "right")
    return np.r_[starts, len(detection.statistic)][firsts]


def _select(
    levels: Levels, rest: Rest, detection: Detection | None, settings: Settings
) -> tuple[Movements, str]:
    """Give the movements that are bursts, and what removed the last."""
    found, cause = find_movements(levels.level, rest.frames), ""
    found = found[selection.is_significant(found, rest)]
    if detection is not None:
        bursts = rest.frames.starts[found.limits]
        found = found[_own_starts(detection, bursts) < bursts[:, 1]]
    if not len(found.limits):
        return found, _why_no_activity(rest)
    found = found[selection.is_muscle(found, rest)]
    if not len(found.limits):
        return found, (
            "its activity is too slow for a muscle's, as that of heartbeats or a "
            "moving cable is. Use the unfiltered channel, or for an envelope pass "
            "envelope=True"
        )
    found = found[~selection.is_lead(found, rest)]
    found = selection.join(found, selection.pauses(found, rest) < settings.min_interval)
    found = selection.join(found, selection.is_fading(found, rest))
    seconds = np.diff(found.limits)[:, 0] / rest.frames.rate
    found = found[(seconds >= settings.min_duration) & (seconds > 0)]
    if not len(found.limits):
        cause = f"its activity is shorter than min_duration={settings.min_duration:g} s"
    elif settings.min_snr is None:
        found = found[selection.is_clear(found, rest, levels.level)]
    return found, cause


def _why_no_activity(rest: Rest) -> str:
    """Tell a steady channel from one whose changes were put down to the floor."""
    power = blocks(rest.power * rest.variance, rest.frames.count(0.25)).mean(axis=1)
    swing = np.ptp(np.quantile(decibels(power / power.mean()), [0.02, 0.98]))
    if swing < STRONG:
        return "its level is steady, so the muscle either rests or never relaxes"
    return (
        f"its level varies by {swing:.0f} dB, but in single spikes, or too slowly or "
        "for too long to be told from a change of the noise. For long contractions, "
        "raise max_duration"
    )


def _keep(muscle: Muscle, trace: Trace, rest: Rest, found: Detection | None) -> None:
    """Keep the trace in the unit of the recording, with what was judged of it."""
    shown = trace.by_sample(trace.unit.astype(np.float32))
    shown *= trace.data
    shown = abs(shown) - np.float32(trace.lift) if trace.envelope else shown
    muscle.trace = replace(trace, data=shown)
    if found is None:
        power = moving_mean(rest.power, rest.frames.count(TRANSIENT) | 1)
        muscle.statistic = rest.frames.by_sample(power)
        muscle.threshold = np.broadcast_to(np.float32(EVEN), len(shown))
    else:
        muscle.statistic = found.statistic.astype(np.float32)
        muscle.threshold = found.threshold.astype(np.float32)
    muscle.components = np.empty((2, 2, 0)) if found is None else found.components
