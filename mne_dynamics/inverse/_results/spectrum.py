"""Power spectra of the currents."""

from typing import Any

import numpy as np
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import maximum_filter
from scipy.signal import get_window

from ..._utils.checks import check_int, check_number
from ..._utils.limits import check_size
from ..._utils.log import logger, progress
from .._inputs.timing import WELCH_WINDOW
from .._inputs.trials import Trials
from .._response.filter import Response
from .application import Application
from .selection import Selection

# A line has this many times the power of the bins that lie 3 and 4 away, and this share
# of all that the response's parts hold.
_LINE_RATIO, _LINE_SHARE = 10.0, 0.01


def _is_steady(application: Application) -> bool:
    """Tell whether what is locked to the events has a line, or has no onset."""
    recording, response = application.recording, application.response
    if isinstance(recording, Trials) and recording.samples[0] >= 0:
        return True
    if not isinstance(response, Response):
        return False
    parts = response.filter.parts_at_sensors(response.scores)
    power = np.sum(abs(rfft(parts, axis=1)) ** 2, axis=(0, 2))
    around = maximum_filter(power, footprint=abs(np.arange(-4, 5)) > 2, mode="nearest")
    lines = power > np.maximum(_LINE_RATIO * around, _LINE_SHARE * power.sum())
    return bool(lines[4:].any())


def source_psd(
    application: Application,
    selection: Selection,
    fmin: float | None,
    fmax: float | None,
    n_fft: int | None,
    response: bool | str,
) -> Any:
    """Average the periodograms of half-overlapping Hann windows of clean data."""
    sfreq, pieces = application.fitted.timing.sfreq, list(application.pieces(bad=False))
    longest = max((piece.span[1] - piece.span[0] for piece in pieces), default=0)
    if n_fft is None:
        n_fft = max(min(round(WELCH_WINDOW * sfreq), longest), 2)
    if check_int("n_fft", n_fft, 2) > longest:
        raise ValueError(
            f"n_fft must be at most {longest}, the longest stretch without BAD spans, "
            f"got {n_fft}."
        )
    n_rows = len(selection.owners)
    check_size("n_fft", n_fft, lambda n: 40.0 * n * n_rows, remedy="Or pass a label.")
    fmin = 0.0 if fmin is None else check_number("fmin", fmin, 0)
    top = application.fitted.lowpass if fmax is None else fmax
    top = sfreq if top == np.inf else check_number("fmax", top)
    freqs = rfftfreq(n_fft, 1 / sfreq)
    wanted = (freqs >= fmin - 1e-9) & (freqs <= top + 1e-9)
    if not wanted.any():
        raise ValueError(
            f"No frequency lies from fmin={fmin:g} to fmax={top:g} Hz, in steps of "
            f"{freqs[1]:g} Hz up to {freqs[-1]:g}. Widen the band, or raise n_fft."
        )
    if response == "auto":
        response = _is_steady(application)
        if application.response is not None:
            logger.info(
                "The stimulus-locked part %s.", "counts" if response else "is left out"
            )
    taper = get_window("hann", n_fft)
    estimate = application.estimate(selection, ongoing=not response)
    power, count = np.zeros((n_rows, wanted.sum())), 0
    for piece in progress(pieces, "Source spectra"):
        held = np.empty((n_rows, piece.n_segments, 0))
        for _, rows in estimate.chunks(piece, piece.span):
            held = np.concatenate([held, rows], axis=2)
            while held.shape[2] >= n_fft:
                window = held[..., :n_fft]
                spectra = rfft((window - window.mean(axis=2, keepdims=True)) * taper)
                power += np.sum(abs(spectra[..., wanted]) ** 2, axis=1)
                held, count = held[..., n_fft - n_fft // 2 :], count + piece.n_segments
    # All but 0 Hz and Nyquist's frequency also stand for their negatives.
    sides = np.where((freqs > 0) & (2 * np.arange(len(freqs)) < n_fft), 2, 1)[wanted]
    power *= sides / (count * sfreq * taper @ taper)
    by_source = power.reshape(selection.n_sources, -1, len(sides)).sum(axis=1)
    return selection.wrap(by_source, freqs[wanted][0], 1 / freqs[1])
