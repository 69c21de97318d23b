"""From one muscle's signal to its bursts, by any of the methods."""

from dataclasses import dataclass, replace

import numpy as np

from .._cleaning import Rest, clean, find_notches, find_rest, remove_artefacts, whiten
from .._detectors import likelihood, mixture, window_variance
from .._trace import Detection, Trace, decibels, frames
from . import sifting
from .movements import find_movements
from .onsets import midmean, onset_posteriors
from .power import Power

# Faster recordings are averaged down to these rates, in Hz. Differences, which the
# mixture takes, would otherwise favour the noise above the band of the EMG.
RATES = dict(likelihood=2000.0, window_variance=1000.0, mixture=500.0)
_CONFIDENCE_SPAN = 0.01  # s
_PAUSE = 0.05  # s, for which the motor units of one contraction may all be silent
_SEEN = 0.03  # s of a span that must come before an onset
_OWN_ONSET = 0.025  # s; a method's onset stands unless the movement starts later
_ACTIVE = 10.0  # dB between a channel's quiet and loud quarter seconds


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


@dataclass
class Muscle:
    """What is kept of a channel, to plot it and to measure corrected bursts."""

    trace: Trace  # cleaned, in the unit of the recording
    statistic: np.ndarray  # these three as in Detection
    threshold: np.ndarray
    components: np.ndarray


@dataclass
class Found:
    """The bursts of one channel."""

    limits: np.ndarray  # (n_bursts, 2), as data indices of the recording
    confidence: np.ndarray
    uncertainty: np.ndarray  # s
    snr: np.ndarray  # dB
    cause: str  # why there are none, if so


def find_bursts(trace: Trace, settings: Settings) -> tuple[Muscle, Found]:
    """Clean a trace, detect its bursts, and place and rate their onsets."""
    notches, trace = find_notches(trace), clean(trace)
    plain = find_rest(trace, settings.max_duration)
    white = find_rest(
        remove_artefacts(whiten(trace, plain), notches), settings.max_duration
    )
    detection, power = _detect(trace, notches, white, settings), Power(white)
    bursts, backgrounds, cause = _select(detection.bursts, power, plain, settings)

    shifts, posteriors = onset_posteriors(white, bursts, backgrounds)
    chosen = np.zeros(len(bursts), int)
    if settings.method == "likelihood":
        chosen = midmean(shifts, posteriors)
        bursts[:, 0] += chosen
    errors = (shifts - chosen[:, None]) / trace.sfreq
    confidence = np.sum(posteriors * (abs(errors) <= _CONFIDENCE_SPAN), axis=1)
    # An onset lies anywhere within its sample, which adds a twelfth of its square.
    variance = np.sum(posteriors * errors**2, axis=1) + trace.sfreq**-2 / 12
    seen = bursts[:, 0] - trace.edges[trace.span_of(bursts[:, 0])] > trace.samples(
        _SEEN
    )
    if len(seen) and not seen.any():
        cause = (
            "its activity is already under way where the recording or the epochs "
            "start, or resume after a BAD span or a dropout. Include more rest"
        )
    if trace.envelope:
        cause += ". It was read as an envelope; if it is none, pass envelope=False"
    shown = abs(trace.data) - trace.lift if trace.envelope else trace.data
    muscle = Muscle(
        replace(trace, data=shown.astype(np.float32)),
        detection.statistic.astype(np.float32),
        detection.threshold.astype(np.float32),
        detection.components,
    )
    return muscle, Found(
        limits=trace.in_recording(bursts[seen] - [0, 1]) + [0, 1],
        confidence=np.minimum(confidence[seen], 1),
        uncertainty=np.sqrt(variance[seen]),
        snr=power.snr(bursts[seen]),
        cause=cause,
    )


def _detect(
    trace: Trace, notches: list[float], white: Rest, settings: Settings
) -> Detection:
    """Run the chosen method on the signal that it is defined for."""
    if settings.method == "likelihood":
        return likelihood.detect(white)
    trace = remove_artefacts(trace, notches)
    if settings.method == "window_variance":
        rest = find_rest(trace, settings.max_duration)
        return window_variance.detect(rest, settings.window)
    changes = trace.map(lambda x: np.diff(x, prepend=x[0]))
    rest = find_rest(changes, settings.max_duration)
    found = mixture.detect(rest, settings.window, settings.n_sigmas)
    return replace(found, components=found.components * rest.scale**2)


def _select(
    found: np.ndarray, power: Power, plain: Rest, settings: Settings
) -> tuple[np.ndarray, np.ndarray, str]:
    """Give the bursts, the background of each onset, and what removed the last."""
    trace, cause = power.trace, ""
    found = found.copy()
    found[1:, 0] = np.maximum(found[1:, 0], found[:-1, 1])
    found = found[found[:, 0] < found[:, 1]]
    if not len(found):
        return found, np.empty(0), _why_no_activity(plain)
    pause = min(settings.min_interval, _PAUSE)
    bursts = sifting.merged(found, sifting.join(found, trace, pause))
    backgrounds = np.ones((len(bursts), 3))

    def keep(mask: np.ndarray, reason: str) -> None:
        nonlocal bursts, backgrounds, cause
        if len(mask) and not mask.any():
            cause = reason
        bursts, backgrounds = bursts[mask], backgrounds[mask]

    brief = (
        "its activity is single spikes, or is shorter than "
        f"min_duration={settings.min_duration:g} s"
    )
    keep(sifting.is_lasting(power, bursts, min(settings.min_duration, _PAUSE)), brief)
    starts = bursts[:, 0]
    bursts, backgrounds = find_movements(power, bursts)
    keep(bursts[:, 0] < bursts[:, 1], brief)
    if settings.method != "likelihood":
        own = starts[np.searchsorted(starts, bursts[:, 0], "right") - 1]
        near = bursts[:, 0] - own < trace.samples(_OWN_ONSET)
        bursts[near, 0] = own[near]
    keep(sifting.stands_out(power, bursts, backgrounds), brief)
    keep(
        sifting.is_muscle(plain.trace, plain.mask, bursts),
        "its activity is too slow for a muscle's, as that of heartbeats or a moving "
        "cable is. Use the unfiltered channel, or for an envelope pass envelope=True",
    )
    keep(~sifting.is_lead(power, bursts), "")
    anew = sifting.join(bursts, trace, settings.min_interval)
    bursts, backgrounds = sifting.merged(bursts, anew), backgrounds[anew]
    bursts, main = sifting.absorb(power, bursts)
    keep(main & (np.diff(bursts)[:, 0] >= settings.min_duration * trace.sfreq), brief)
    if settings.min_snr is None:
        keep(sifting.is_clear(power, plain.trace, bursts), "")
    elif len(snr := power.snr(bursts)):
        keep(
            snr >= settings.min_snr,
            f"its strongest burst has {snr.max():.1f} dB, less than "
            f"min_snr={settings.min_snr:g}",
        )
    return bursts, backgrounds[:, 0], cause


def _why_no_activity(plain: Rest) -> str:
    """Tell a steady channel from one whose changes were put down to the floor."""
    power = (plain.trace.data * plain.scale) ** 2
    power = frames(power / power.mean(), plain.trace.samples(0.25)).mean(axis=1)
    swing = np.ptp(np.quantile(decibels(power), [0.02, 0.98]))
    if swing < _ACTIVE:
        return "its level is steady, so the muscle either rests or never relaxes"
    return (
        f"its level varies by {swing:.0f} dB, but too slowly or for too long to be "
        "told from a change of the noise. For long contractions, raise max_duration"
    )
