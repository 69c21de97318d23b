"""Muscle onsets as MNE events, in one call."""

from typing import Any

import mne
import numpy as np

from .._utils.log import Verbose, logged, warn
from ._bursts import CONFIDENCE_SPAN
from ._detector import ByChannel, EMGOnsetDetector


@logged
def find_emg_events(
    raw: mne.io.BaseRaw | mne.BaseEpochs,
    method: str = "likelihood",
    *,
    picks: Any = "emg",
    confirm_events: np.ndarray | dict[str, np.ndarray] | None = None,
    min_duration: ByChannel[float] = 0.025,
    max_duration: ByChannel[float] = 25.0,
    min_interval: ByChannel[float] = 0.05,
    min_snr: ByChannel[float | None] = None,
    max_delay: ByChannel[float] = 0.5,
    window: ByChannel[float] = 0.04,
    n_sigmas: ByChannel[float] = 5.0,
    envelope: ByChannel[bool | None] = None,
    event_repeated: str = "shift",
    reject_by_annotation: bool = True,
    verbose: Verbose = None,
) -> np.ndarray:
    """Find muscle onsets, as events for :class:`mne.Epochs`.

    Parameters
    ----------
    raw : mne.io.Raw | mne.Epochs
        The recording.
    method, picks
        As in :class:`EMGOnsetDetector`.
    confirm_events : ndarray, shape (n_presses, 3) | dict | None
        As in :meth:`EMGOnsetDetector.fit`.
    min_duration, max_duration, min_interval, min_snr, max_delay, window, n_sigmas
        As in :class:`EMGOnsetDetector`.
    envelope : bool | None | dict
        As in :class:`EMGOnsetDetector`.
    event_repeated : "shift" | "keep"
        Whether onsets on one sample are put a sample apart, as :class:`mne.Epochs`
        demands by default. A warning says if that makes one over 10 ms late.
    reject_by_annotation : bool
        Whether to leave out BAD spans.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    events : ndarray of int, shape (n_events, 3)
        The onsets. Codes count the channels from 1: in the order of ``picks``, or
        by name if that is a type.

    See Also
    --------
    EMGOnsetDetector

    Examples
    --------
    >>> import numpy as np
    >>> import mne_dynamics as md
    >>> raw = md.simulation.simulate_emg(5, snr=20, onsets=np.array([1, 3]), rng=0).raw
    >>> events = md.find_emg_events(raw, verbose=False)
    >>> raw.times[events[:, 0]].round(1).tolist()
    [1.0, 3.0]
    """
    settings = {k: v for k, v in locals().items() if k not in ("raw", "confirm_events")}
    result = EMGOnsetDetector(**settings)._detect(raw, None, confirm_events, False)[0]
    events = result.events(event_repeated)
    late = np.max(events - result.events(), initial=0) / result.layout.event_sfreq
    if late > CONFIDENCE_SPAN:
        warn(
            "So many channels start together that giving each onset a sample of its "
            f"own makes some {1e3 * late:.0f} ms late. Pass event_repeated='keep' for "
            "the true samples, or use EMGOnsetDetector.get_movement_events."
        )
    return events
