"""The estimator that finds muscle onsets, and takes corrections to them."""

import inspect
from functools import partial
from typing import Any, Self, TypeAlias, TypeVar

import mne
import numpy as np

from .._io.storage import SavedEstimator
from .._utils.checks import (
    check_int,
    check_number,
    check_option,
    check_type,
    check_y,
    list_names,
)
from .._utils.figures import Figure
from .._utils.limits import check_duration
from .._utils.log import Verbose, logged, logger, progress, warn
from . import _viz
from ._bursts import RATES, Found, Muscle, Settings, find_bursts
from ._cleaning import clean
from ._confirming import confirm, list_presses
from ._corrections import from_annotations, to_annotations
from ._reading import Reader, name_channels
from ._spool import Spool
from ._table import Table, as_events, event_rows, share_onsets, to_data_frame

_Value = TypeVar("_Value")
ByChannel: TypeAlias = _Value | dict[str, _Value]


def _warn_of_losses(results: dict[str, Found]) -> None:
    """Name the channels that have no onset, or fewer than their tremor has cycles."""
    silent = {
        name: found.cause for name, found in results.items() if not len(found.snr)
    }
    for cause in dict.fromkeys(silent.values()):
        names = list_names([name for name in silent if silent[name] == cause])
        warn(f"No burst stands out from rest in {names}: {cause}.")
    if shaking := {
        name: found.tremor for name, found in results.items() if found.tremor
    }:
        warn(
            f"Bursts recur at about {np.median([*shaking.values()]):.0f} Hz in "
            f"{list_names(list(shaking))}, as in a tremor, and not all of them could "
            "be parted, so onsets are missing. A lower min_interval or min_duration "
            "may part more. A min_interval as long as the cycle takes each run as one "
            "burst."
        )


class EMGOnsetDetector(SavedEstimator):
    """Find where muscles start to contract, with no tuning.

    Drift, mains hum and heartbeats are removed, and the level of rest is followed
    through the recording, before any method runs. A setting that is a number, and
    ``envelope``, may be a dict by channel; channels that it omits get the default.

    Parameters
    ----------
    method : "likelihood" | "window_variance" | "mixture"
        ``"likelihood"`` whitens by a model of rest and follows the muscle's level
        as a Markov chain. The others are those of :footcite:t:`GorsheninEtAl`.
    picks : str | list
        Channel types, names or indices. A tuple of two names within a list is a
        bipolar pair, and is called ``"anode-cathode"``.
    min_duration : float | dict
        The shortest burst, in seconds.
    max_duration : float | dict
        A rise that lasts longer than this, in seconds, is a change of the noise
        floor. One of over 15 dB may last four times as long.
    min_interval : float | dict
        Bursts with less rest than this between them, in seconds, are one.
    min_snr : float | None | dict
        The weakest burst, in dB over rest. None drops those that are brief or
        barely above rest, if the channel's usual burst is 15 dB stronger.
    max_delay : float | dict
        The longest time from the end of a burst to the event that confirms it.
    window : float | dict
        The window of ``"window_variance"`` and ``"mixture"``, in seconds.
    n_sigmas : float | dict
        The bounds of ``"mixture"``, in standard deviations of rest.
    envelope : bool | None | dict
        Whether the channel is already rectified and smoothed. None tells from the
        signal.
    event_repeated : "shift" | "keep"
        What ``events_`` does with onsets of several channels on one sample.
        ``"shift"`` puts that with the higher code a sample later, as
        :class:`mne.Epochs` demands by default. On a grid these shifts add up.
        ``"keep"`` leaves every onset where it is.
    reject_by_annotation : bool
        Whether to leave out the BAD spans of a Raw.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    events_ : ndarray of int, shape (n_events, 3)
        The onsets, sorted, with ``first_samp`` included; see ``event_repeated``.
        For Epochs they count as ``epochs.events`` do, with each burst once. If
        those are no places in a recording, as in an EpochsArray, they count along
        the epochs laid end to end.
    event_id_ : dict
        The code of each channel.
    annotations_ : mne.Annotations
        The onset and duration of each burst, for ``raw.set_annotations``. They are
        never shifted, and name their channels, which that Raw must have.
    confidence_ : ndarray, shape (n_events,)
        The probability that the true onset is within 10 ms of the one found.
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
    A burst that is under way when the recording or an epoch starts, or resumes after a
    BAD span, a dropout or a boundary, has no onset and is left out.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> simulation = md.simulation.simulate_emg(10, snr=20, rng=0)
    >>> cues = simulation.events - [200, 0, 0]
    >>> epochs = mne.Epochs(simulation.raw, cues, tmin=-0.2, tmax=0.6, verbose=False)
    >>> table = md.EMGOnsetDetector(verbose=False).fit(epochs).to_data_frame()
    >>> print(f"Reaction time: {table['onset'].median():.2f} s")
    Reaction time: 0.20 s
    """

    def __init__(
        self,
        method: str = "likelihood",
        *,
        picks: Any = "emg",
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
        self.envelope = envelope
        self.event_repeated = event_repeated
        self.reject_by_annotation = reject_by_annotation
        self.verbose = verbose

    @logged
    def fit(
        self,
        raw: mne.io.BaseRaw | mne.BaseEpochs,
        y: Any = None,
        *,
        confirm_events: np.ndarray | dict[str, np.ndarray] | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Detect the bursts.

        Parameters
        ----------
        raw : mne.io.Raw | mne.Epochs
            The recording. It is best left unfiltered, since a zero-phase filter
            smears each burst back in time. Epochs pool their rest, and should start
            0.1 s or more before their onsets.
        y : array-like | None
            Ignored: the labels that scikit-learn's ``Pipeline`` passes.
        confirm_events : ndarray, shape (n_presses, 3) | dict | None
            Button presses or the like. Just the one burst that leads to each is
            kept, from whichever channel. A dict gives channels their own presses,
            and those that it omits keep every burst. Samples count as in the Raw.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : EMGOnsetDetector
            The fitted detector.
        """
        self._set_table(self._detect(raw, y, confirm_events))
        return self

    def _detect(
        self, raw: Any, y: Any, confirm_events: Any, keep: bool = True
    ) -> Table:
        """Find the bursts, and ``keep`` the signals that plots and corrections need."""
        check_type("raw", raw, (mne.io.BaseRaw, mne.BaseEpochs), "a Raw or Epochs")
        check_y(y, raw)
        check_option("event_repeated", self.event_repeated, ("shift", "keep"))
        channels = name_channels(raw.info, self.picks)
        reader = Reader(
            raw, self.reject_by_annotation, next(iter(channels.values()))[0]
        )
        settings = [self._settings(name, list(channels)) for name in channels]
        presses = list_presses(confirm_events, list(channels))

        spool, results = Spool(len(channels)), {}
        for name, own in zip(
            progress(channels, "Detecting bursts"), settings, strict=True
        ):
            read = partial(reader.read, name, channels[name], RATES[self.method])
            results[name] = find_bursts(
                clean(read(own.envelope)), own, spool.add if keep else None
            )
        muscles = spool.close()
        _warn_of_losses(results)
        parts = [Table.of(code, x) for code, x in enumerate(results.values(), 1)]

        table = Table.stack(parts)
        max_delays = np.array([own.max_delay for own in settings])
        table.delay, unconfirmed = confirm(table, reader.layout, presses, max_delays)
        for group in presses:
            own = (table.code == group["code"]) | (group["code"] == 0)
            table.kept[own] = np.isfinite(table.delay[own])
        if len(unconfirmed):
            warn(
                f"No burst leads to {len(unconfirmed)} of the confirming events: see "
                "unconfirmed_. Check that their samples include raw.first_samp."
            )
        self._layout, self._channels, self._muscles = reader.layout, channels, muscles
        self._presses, self.unconfirmed_ = presses, unconfirmed
        self.event_id_ = {name: code for code, name in enumerate(channels, 1)}
        self.ch_names_ = list(channels)
        n_events = len(event_rows(table, reader.layout)[0])
        logger.info("Found %d onsets in %d channel(s)", n_events, len(channels))
        return table

    def _settings(self, channel: str, names: list[str]) -> Settings:
        """Check the settings, and choose those of one channel."""
        defaults = inspect.signature(EMGOnsetDetector).parameters

        def value(name: str) -> Any:
            if not isinstance(given := getattr(self, name), dict):
                return given
            for key in given:
                check_option(f"A key of {name}", key, names)
            return given.get(channel, defaults[name].default)

        def positive(name: str, most: float = np.inf, strict: bool = True) -> float:
            return check_number(name, value(name), 0, most, strict=strict)

        check_option("method", self.method, tuple(RATES))
        check_option("envelope", value("envelope"), (None, True, False))
        min_snr = value("min_snr")
        return Settings(
            method=self.method,
            min_duration=positive("min_duration", strict=False),
            max_duration=positive("max_duration"),
            min_interval=positive("min_interval", strict=False),
            min_snr=None if min_snr is None else check_number("min_snr", min_snr),
            max_delay=positive("max_delay"),
            window=positive("window", 1),
            n_sigmas=positive("n_sigmas"),
            envelope=value("envelope"),
        )

    def _set_table(self, table: Table) -> None:
        """Keep the bursts, and the results that follow from them."""
        rows, samples = event_rows(table, self._layout)
        self.annotations_ = to_annotations(table, self._layout, self._channels)
        self.events_ = as_events(samples, table.code[rows], self.event_repeated)
        self.confidence_, self.snr_ = table.confidence[rows], table.snr[rows]
        self._table = table

    @logged
    def set_annotations(
        self, annotations: mne.Annotations, *, verbose: Verbose = None
    ) -> Self:
        """Take back the bursts after they were corrected in MNE's browser.

        The events and all other results then follow the marks, and are saved so.
        A new ``fit`` discards the corrections.

        Parameters
        ----------
        annotations : mne.Annotations
            Those of the Raw to which ``annotations_`` were added. A burst is one
            whose description is in ``ch_names_``, unless it names another channel.
            The others are ignored.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : EMGOnsetDetector
            The detector, changed in place.

        Notes
        -----
        An onset that was moved or drawn has a confidence of 1 and no uncertainty.
        Confirming events are matched anew, but remove no mark.
        """
        self._check_fitted()
        check_type("annotations", annotations, mne.Annotations, "Annotations")
        layout, names = self._layout, self.ch_names_
        table = from_annotations(
            annotations, self._table, layout, self._channels, self._muscles
        )
        if self._presses:
            reach = np.array([self._settings(name, names).max_delay for name in names])
            table.delay, self.unconfirmed_ = confirm(
                table, layout, self._presses, reach
            )
        self._set_table(table)
        return self

    def to_data_frame(self) -> Any:
        """Get a table with a row for each burst, in the order of their onsets.

        Returns
        -------
        table : pandas.DataFrame
            Times are in seconds, as in ``raw.times`` or ``epochs.times``, and
            amplitudes are in the unit of the data. The columns are:

            ``epoch``, ``selection``
                For Epochs: the position of the epoch, and its entry in
                ``epochs.selection``, which is the index of ``epochs.metadata``.
                A burst has a row for each epoch that holds it.
            ``channel``, ``onset``, ``offset``, ``duration``
                Where and when the burst was.
            ``rms``, ``peak``, ``area``
                The root mean square, the largest magnitude and the integral of the
                magnitude of the cleaned EMG.
            ``snr``, ``confidence``
                As in ``snr_`` and ``confidence_``.
            ``uncertainty``
                The root mean square error to expect of the onset, which is large
                if it is soft. NaN in a file of release 0.1.0.
            ``corrected``
                Whether :meth:`set_annotations` moved or added the burst.
            ``delay``
                With ``confirm_events``: the time from the onset to its event, or
                NaN for a burst that has none.
        """
        self._check_fitted()
        return to_data_frame(
            self._table,
            self._layout,
            self.ch_names_,
            self._muscles,
            bool(self._presses),
        )

    def get_movement_events(
        self, max_lag: float = 0.2, *, min_channels: int = 1
    ) -> np.ndarray:
        """Get one event for each movement, however many muscles take part in it.

        Parameters
        ----------
        max_lag : float
            Onsets within this many seconds of the first belong to one movement.
        min_channels : int
            The least number of channels in which a movement must have an onset.

        Returns
        -------
        events : ndarray of int, shape (n_movements, 3)
            The onset and the code of the muscle that started each movement.
        """
        self._check_fitted()
        lag = check_number("max_lag", max_lag, 0) * self._layout.event_sfreq
        check_int("min_channels", min_channels)
        check_number("min_channels", min_channels, 1, len(self.ch_names_))
        rows, samples = event_rows(self._table, self._layout)
        events = as_events(samples, self._table.code[rows], "keep")
        return share_onsets(events, lag, min_channels)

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
            zero where data were left out. Epochs are laid end to end.
        """
        muscle = self._muscle(pick)
        trace, components = muscle.trace, muscle.components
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
            The times to show, as in ``raw.times``. Epochs are laid end to end.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Bursts that no event confirmed are grey.
        """
        self._check_fitted()
        return _viz.plot_traces(
            self.ch_names_, self._muscles, self._table, self._layout, tmin, tmax, show
        )

    def plot_bursts(
        self,
        *,
        tmin: float = -0.1,
        tmax: float = 0.2,
        order: str = "confidence",
        show: bool = True,
    ) -> Figure:
        """Plot all bursts aligned on their onsets, with the doubtful ones on top.

        Parameters
        ----------
        tmin, tmax : float
            The times to show, from the onset.
        order : "confidence" | "time"
            The order of the rows, from the top.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Rows are labelled by their epoch, or by their time in a Raw.
        """
        self._check_fitted()
        check_option("order", order, ("confidence", "time"))
        check_number("tmax", tmax, check_number("tmin", tmin), strict=True)
        sfreq, each = self._muscles[0].trace.sfreq, 64.0 * len(self.events_)
        check_duration("tmax - tmin", round((tmax - tmin) * sfreq), sfreq, each)
        return _viz.plot_bursts(
            self.ch_names_,
            self._muscles,
            self._table,
            self._layout,
            tmin,
            tmax,
            order,
            show,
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
        components = self.get_components(pick)
        own = self._table.code == self.event_id_[pick or self.ch_names_[0]]
        onsets = self._table.limits[own, 0] / self._layout.sfreq
        return _viz.plot_components(components, onsets, tmin, tmax, show)

    def _describe(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "channels": ", ".join(self.ch_names_),
            "onsets": len(self.events_),
            "unconfirmed events": len(self.unconfirmed_),
        }
