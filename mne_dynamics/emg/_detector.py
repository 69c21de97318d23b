"""Muscle onsets as MNE events."""

from typing import Any, Self

import mne
import numpy as np

from .._shared.base import Estimator
from .._shared.checks import (
    check_events,
    check_finite,
    check_not_flat,
    check_number,
    check_option,
    check_type,
    check_y,
    list_names,
)
from .._shared.figures import Figure
from .._shared.limits import check_duration
from .._shared.log import Verbose, logged, logger, progress, warn
from .._shared.picks import pick_names
from .._shared.spans import split_raw
from . import _viz
from ._bursts import RATES, Muscle, Settings, confirm, find_bursts
from ._clean import make_trace
from ._trace import Trace

_MIN_SFREQ = 100.0


class EMGOnsetDetector(Estimator):
    """Find where muscles start to contract, with no tuning.

    Drift, mains hum and heartbeats are removed, and the level of rest is followed
    through the recording, before any method runs.

    Parameters
    ----------
    method : "likelihood" | "window_variance" | "mixture"
        ``"likelihood"`` whitens by a model of rest and places each onset at a change
        point. The others are those of :footcite:t:`GorsheninEtAl`.
    picks : str | list
        Channel types, names or indices. A tuple of two names within a list is a
        bipolar pair, and is called ``"anode-cathode"``.
    min_duration : float
        The shortest burst, in seconds.
    max_duration : float
        A rise that lasts longer than this, in seconds, is a change of the noise
        floor. One of over 15 dB may last four times as long.
    min_interval : float
        Bursts with less rest than this between them, in seconds, are one.
    min_snr : float | None
        The weakest burst, in dB over rest. None drops just the twitches that are
        far smaller than the channel's usual burst.
    max_delay : float
        The longest time from the end of a burst to the event that confirms it.
    window : float
        The window of ``"window_variance"`` and ``"mixture"``, in seconds.
    n_sigmas : float
        The bounds of ``"mixture"``, in standard deviations of rest.
    reject_by_annotation : bool
        Whether to leave out BAD spans.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    events_ : ndarray of int, shape (n_events, 3)
        The onsets, sorted, with ``first_samp`` included. Of two on one sample, that
        with the higher code is put a sample later, as :class:`mne.Epochs` demands.
    event_id_ : dict
        The code of each channel.
    annotations_ : mne.Annotations
        The onset and duration of each burst, for ``raw.set_annotations``.
    confidence_ : ndarray, shape (n_events,)
        The probability, under the change-point model, that the true onset is
        within 10 ms of the event.
    snr_ : ndarray, shape (n_events,)
        The whitened power of each burst over that of rest, in dB.
    unconfirmed_ : ndarray of int, shape (n_unconfirmed, 3)
        The rows of ``confirm_events`` to which no burst led.
    ch_names_ : list of str
        The channels and pairs, in the order of their codes.

    See Also
    --------
    find_emg_events, rank_channels, read_emg_detector

    Notes
    -----
    A burst that is under way when the recording starts, or resumes after a BAD span
    or a join, has no onset and is left out.

    References
    ----------
    .. footbibliography::
    """

    def __init__(
        self,
        method: str = "likelihood",
        *,
        picks: Any = "emg",
        min_duration: float = 0.025,
        max_duration: float = 25.0,
        min_interval: float = 0.05,
        min_snr: float | None = None,
        max_delay: float = 0.5,
        window: float = 0.04,
        n_sigmas: float = 5.0,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> None:
        self.method = method
        self.picks = picks
        self.min_duration = min_duration
        self.max_duration = max_duration
        self.min_interval = min_interval
        self.min_snr = min_snr
        self.max_delay = max_delay
        self.window = window
        self.n_sigmas = n_sigmas
        self.reject_by_annotation = reject_by_annotation
        self.verbose = verbose

    @logged
    def fit(
        self,
        raw: mne.io.BaseRaw,
        y: Any = None,
        *,
        confirm_events: np.ndarray | dict[str, np.ndarray] | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Detect the bursts.

        Parameters
        ----------
        raw : mne.io.Raw
            The recording. It is best left unfiltered, since a zero-phase filter
            smears each burst back in time.
        y : array-like | None
            Ignored: the labels that scikit-learn's ``Pipeline`` passes.
        confirm_events : ndarray, shape (n_presses, 3) | dict | None
            Button presses or the like. Just the one burst that leads to each is
            kept, from whichever channel. A dict gives channels their own presses,
            and those that it omits keep every burst.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : EMGOnsetDetector
            The fitted detector.
        """
        check_type("raw", raw, mne.io.BaseRaw, "a Raw")
        check_y(y, raw)
        settings, sfreq = self._settings(), raw.info["sfreq"]
        if sfreq < _MIN_SFREQ:
            raise ValueError(
                f"EMG needs at least {_MIN_SFREQ:g} Hz, got {sfreq:g} Hz. Detect "
                "before resampling, and pass the events to raw.resample."
            )
        channels = _channels(raw.info, self.picks)
        presses = _presses(confirm_events, list(channels))
        muscles = [
            find_bursts(self._read(raw, name, members), settings)
            for name, members in progress(channels.items(), "Detecting bursts")
        ]
        limits = (
            np.concatenate([muscle.limits() for muscle in muscles]) + raw.first_samp
        )
        snr = np.concatenate([muscle.snr for muscle in muscles])
        counts = [len(muscle.snr) for muscle in muscles]
        codes = np.repeat(np.arange(1, len(muscles) + 1), counts)
        if silent := [name for name, n in zip(channels, counts, strict=True) if not n]:
            warn(f"No burst stands out from rest in {list_names(silent)}.")

        keep, missed = np.ones(len(codes), bool), [np.empty((0, 3), int)]
        for code, events in presses.items():
            rows = np.flatnonzero((codes == code) | (code == 0))
            chosen = confirm(
                limits[rows], snr[rows], events[:, 0], self.max_delay * sfreq
            )
            keep[rows] = np.isin(np.arange(len(rows)), chosen)
            missed.append(events[chosen < 0])
        unconfirmed = np.concatenate(missed)
        if len(unconfirmed):
            warn(
                f"No burst leads to {len(unconfirmed)} of the confirming events: see "
                "unconfirmed_. Check that their samples include raw.first_samp."
            )
        rows = np.flatnonzero(keep)
        rows = rows[np.argsort(limits[rows, 0], kind="stable")]
        count = np.arange(len(rows))
        onsets = np.maximum.accumulate(limits[rows, 0] - count) + count
        logger.info("Found %d onsets in %d channel(s)", len(rows), len(muscles))

        dated = raw.info["meas_date"] is not None
        self.annotations_ = mne.Annotations(
            (onsets - (0 if dated else raw.first_samp)) / sfreq,
            (limits[rows, 1] - onsets) / sfreq,
            [list(channels)[code - 1] for code in codes[rows]],
            raw.info["meas_date"],
        )
        self.events_ = np.column_stack([onsets, 0 * onsets, codes[rows]])
        self.event_id_ = {name: code for code, name in enumerate(channels, 1)}
        self.confidence_ = np.concatenate([m.confidence for m in muscles])[rows]
        self.snr_, self.unconfirmed_ = snr[rows], unconfirmed
        self._muscles, self._kept = muscles, np.split(keep, np.cumsum(counts)[:-1])
        self.ch_names_ = list(channels)
        return self

    def _settings(self) -> Settings:
        check_option("method", self.method, tuple(RATES))
        check_number("max_delay", self.max_delay, 0, strict=True)
        return Settings(
            self.method,
            check_number("min_duration", self.min_duration, 0),
            check_number("max_duration", self.max_duration, 0, strict=True),
            check_number("min_interval", self.min_interval, 0),
            None if self.min_snr is None else check_number("min_snr", self.min_snr),
            check_number("window", self.window, 0, 1, strict=True),
            check_number("n_sigmas", self.n_sigmas, 0, strict=True),
        )

    def _read(self, raw: mne.io.BaseRaw, name: str, members: list[str]) -> Trace:
        data = raw.get_data([raw.ch_names.index(member) for member in members])
        spans, spread = [], np.zeros(len(members) + 1)
        for start, stop in split_raw(raw, self.reject_by_annotation)[0]:
            part = data[:, start:stop].astype(float, copy=False)
            check_finite(part, members)
            spans.append((start, part[0] - part[1] if len(part) == 2 else part[0]))
            spread = np.maximum(spread, [*np.ptp(part, axis=1), np.ptp(spans[-1][1])])
        if spans:
            check_not_flat(spread[:-1], members)
            check_not_flat(spread[-1:], [name])
            trace = make_trace(spans, raw.info["sfreq"], RATES[self.method])
        if not spans or len(trace.data) < 0.5 * trace.sfreq:
            raise ValueError(
                f"{name!r} has less than 0.5 s of signal outside BAD spans, which is "
                "too short to find its rest. Use a longer recording."
            )
        return trace

    def _muscle(self, pick: str | None) -> Muscle:
        self._check_fitted()
        check_option("pick", pick, (None, *self.ch_names_))
        return self._muscles[self.ch_names_.index(pick) if pick else 0]

    def get_components(self, pick: str | None = None) -> mne.io.BaseRaw:
        """Get the components of the variance that ``"mixture"`` separated.

        Parameters
        ----------
        pick : str | None
            The channel. None is the first.

        Returns
        -------
        components : mne.io.Raw
            The dynamic and the diffusive component of each pass, for the window
            that ends at each time, in the squared unit of the recording. They are
            zero where data were left out.
        """
        muscle = self._muscle(pick)
        trace, components = muscle.trace, muscle.detection.components
        if not components.size:
            raise ValueError("Only method='mixture' has components: fit with that.")
        columns = trace.in_recording(np.arange(len(trace.data))) // trace.decim
        data = np.zeros((4, columns[-1] + 1))
        data[:, columns] = components.reshape(4, -1)
        names = [
            f"{part} {way}"
            for way in ("forward", "backward")
            for part in ("dynamic", "diffusive")
        ]
        return mne.io.RawArray(data, mne.create_info(names, trace.sfreq), verbose=False)

    def plot(
        self, *, tmin: float | None = None, tmax: float | None = None, show: bool = True
    ) -> Figure:
        """Plot each cleaned trace with its bursts, above the power and threshold.

        Parameters
        ----------
        tmin, tmax : float | None
            The times to show, as in ``raw.times``.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Bursts that no event confirmed are grey.
        """
        self._check_fitted()
        return _viz.plot_traces(
            self.ch_names_, self._muscles, self._kept, tmin, tmax, show
        )

    def plot_bursts(
        self, *, tmin: float = -0.1, tmax: float = 0.2, show: bool = True
    ) -> Figure:
        """Plot all bursts aligned on their onsets.

        Parameters
        ----------
        tmin, tmax : float
            The times to show, from the onset.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        self._check_fitted()
        check_number("tmax", tmax, check_number("tmin", tmin), strict=True)
        sfreq, each = self._muscles[0].trace.sfreq, 64.0 * len(self.events_)
        check_duration("tmax - tmin", round((tmax - tmin) * sfreq), sfreq, each)
        return _viz.plot_bursts(
            self.ch_names_, self._muscles, self._kept, tmin, tmax, show
        )

    def plot_components(
        self,
        pick: str | None = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot the components of ``"mixture"`` with the onsets.

        Parameters
        ----------
        pick : str | None
            The channel. None is the first.
        tmin, tmax : float | None
            The times to show, as in ``raw.times``.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        components, muscle = self.get_components(pick), self._muscle(pick)
        return _viz.plot_components(components, muscle, tmin, tmax, show)

    def _describe(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "channels": ", ".join(self.ch_names_),
            "onsets": len(self.events_),
            "unconfirmed events": len(self.unconfirmed_),
        }


def _channels(info: mne.Info, picks: Any) -> dict[str, list[str]]:
    """Name each signal, and list the one or two channels that make it."""
    if not (isinstance(picks, list | tuple) and any(np.ndim(pick) for pick in picks)):
        names = pick_names(info, picks)
        by_type = isinstance(picks, str | None)
        return {name: [name] for name in (sorted(names) if by_type else names)}
    channels = {}
    for pick in picks:
        names = pick_names(info, pick)
        if not np.ndim(pick):
            channels.update({name: [name] for name in names})
        elif len(names) == 2:
            channels["-".join(names)] = names
        else:
            raise ValueError(f"A bipolar pair needs two channels, got {pick!r}.")
    return channels


def _presses(confirm_events: Any, names: list[str]) -> dict[int, np.ndarray]:
    """Sort the confirming events of each code; 0 stands for all channels."""
    groups = {} if confirm_events is None else {0: confirm_events}
    if isinstance(confirm_events, dict):
        for name in confirm_events:
            check_option("A key of confirm_events", name, names)
        groups = {names.index(name) + 1: rows for name, rows in confirm_events.items()}
    groups = {
        code: check_events(rows, "confirm_events") for code, rows in groups.items()
    }
    return {code: rows[rows[:, 0].argsort()] for code, rows in groups.items()}


@logged
def find_emg_events(
    raw: mne.io.BaseRaw,
    method: str = "likelihood",
    *,
    picks: Any = "emg",
    confirm_events: np.ndarray | dict[str, np.ndarray] | None = None,
    min_duration: float = 0.025,
    max_duration: float = 25.0,
    min_interval: float = 0.05,
    min_snr: float | None = None,
    max_delay: float = 0.5,
    window: float = 0.04,
    n_sigmas: float = 5.0,
    reject_by_annotation: bool = True,
    verbose: Verbose = None,
) -> np.ndarray:
    """Find muscle onsets, as events for :class:`mne.Epochs`.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording.
    method, picks
        As in :class:`EMGOnsetDetector`.
    confirm_events : ndarray, shape (n_presses, 3) | dict | None
        As in :meth:`EMGOnsetDetector.fit`.
    min_duration, max_duration, min_interval, min_snr, max_delay, window, n_sigmas
        As in :class:`EMGOnsetDetector`.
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
    """
    detector = EMGOnsetDetector(
        method,
        picks=picks,
        min_duration=min_duration,
        max_duration=max_duration,
        min_interval=min_interval,
        min_snr=min_snr,
        max_delay=max_delay,
        window=window,
        n_sigmas=n_sigmas,
        reject_by_annotation=reject_by_annotation,
    )
    return detector.fit(raw, confirm_events=confirm_events).events_
