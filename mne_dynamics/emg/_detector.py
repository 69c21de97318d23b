"""Finding muscle onsets: the estimator, which takes corrections, and one call of it."""

import inspect
from dataclasses import KW_ONLY, dataclass, replace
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
from .._utils.figures import Figure, finish
from .._utils.limits import check_duration
from .._utils.log import Verbose, logged, logger, progress, warn
from . import _viz
from ._bursts import CONFIDENCE_SPAN, RATES, Muscle, Settings, Table, find_bursts
from ._cleaning.filters import clean
from ._corrections import from_annotations, to_annotations
from ._reading import Reader, name_channels
from ._result import Result, confirm, list_presses, share_onsets, to_data_frame
from ._spool import Spool

_Value = TypeVar("_Value")
ByChannel: TypeAlias = _Value | dict[str, _Value]


def _warn_of_losses(found: dict[str, tuple[Table, str, float]]) -> None:
    """Name the channels that have no onset, or fewer than their tremor has cycles."""
    silent = {name: why for name, (part, why, _) in found.items() if not len(part.code)}
    for cause in dict.fromkeys(silent.values()):
        names = list_names([name for name in silent if silent[name] == cause])
        warn(f"No burst stands out from rest in {names}: {cause}.")
    if shaking := {name: freq for name, (_, _, freq) in found.items() if freq}:
        warn(
            f"Bursts recur at about {np.median([*shaking.values()]):.0f} Hz in "
            f"{list_names(list(shaking))}, as in a tremor, and not all of them could "
            "be parted, so onsets are missing. A lower min_interval or min_duration "
            "may part more. A min_interval as long as the cycle takes each run as one "
            "burst."
        )


@dataclass(eq=False, repr=False)
class EMGOnsetDetector(SavedEstimator):
    """Find where muscles start to contract, with no tuning.

    Drift, line noise, heartbeats and other repeating artefacts are removed, and the
    noise floor is followed through the recording. A setting that is a number, and
    ``envelope``, may be a dict by channel; channels that it omits get the default.

    Parameters
    ----------
    method : "likelihood" | "window_variance" | "mixture"
        ``"likelihood"`` whitens by a model of rest and follows the muscle's level
        by a hidden Markov model. The others, of :footcite:t:`GorsheninEtAl`, confirm
        that model's bursts and give them their own onsets.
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

    method: str = "likelihood"
    _: KW_ONLY
    picks: Any = "emg"
    min_duration: ByChannel[float] = 0.025
    max_duration: ByChannel[float] = 25.0
    min_interval: ByChannel[float] = 0.05
    min_snr: ByChannel[float | None] = None
    max_delay: ByChannel[float] = 0.5
    window: ByChannel[float] = 0.04
    n_sigmas: ByChannel[float] = 5.0
    envelope: ByChannel[bool | None] = None
    event_repeated: str = "shift"
    reject_by_annotation: bool = True
    verbose: Verbose = None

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
        return self._set_result(*self._detect(raw, y, confirm_events, True))

    def _detect(
        self, raw: Any, y: Any, confirm_events: Any, keep: bool
    ) -> tuple[Result, np.ndarray]:
        """Give the bursts and the unconfirmed events, and ``keep`` the signals."""
        check_type("raw", raw, (mne.io.BaseRaw, mne.BaseEpochs), "a Raw or Epochs")
        check_y(y, raw)
        check_option("event_repeated", self.event_repeated, ("shift", "keep"))
        muscles = name_channels(raw.info, self.picks)
        reader = Reader(raw, self.reject_by_annotation, muscles[0].channels[0])
        names = [muscle.name for muscle in muscles]
        settings = {name: self._settings(name, names) for name in names}
        presses = list_presses(confirm_events, names)

        spool, found = Spool(len(muscles)), {}
        for muscle in progress(muscles, "Detecting bursts"):
            own = settings[muscle.name]
            trace = partial(reader.read, muscle, RATES[self.method], own.envelope)
            found[muscle.name] = find_bursts(clean(trace()), own, muscle, keep)
            spool.add(muscle)
        spool.close()
        _warn_of_losses(found)

        table = Table.stack([part for part, _, _ in found.values()])
        result = Result(reader.layout, table, muscles, presses or None)
        unconfirmed = self._confirm(result)
        for group in presses:
            rows = (table.code == group["code"]) | (group["code"] == 0)
            table.kept[rows] = np.isfinite(table.delay[rows])
        if len(unconfirmed):
            warn(
                f"No burst leads to {len(unconfirmed)} of the confirming events: see "
                "unconfirmed_. Check that their samples include raw.first_samp."
            )
        logger.info(
            "Found %d onsets in %d channel(s)", len(result.events()), len(names)
        )
        return result, unconfirmed

    def _confirm(self, result: Result) -> np.ndarray:
        names = [muscle.name for muscle in result.muscles]
        delays = [self._settings(name, names).max_delay for name in names]
        return confirm(result, np.array(delays))

    def _settings(self, channel: str, names: list[str]) -> Settings:
        """Check the settings, and choose those of one channel."""
        own, defaults = {}, inspect.signature(EMGOnsetDetector).parameters
        for name in Settings.__annotations__:
            own[name] = given = getattr(self, name)
            if isinstance(given, dict):
                for key in given:
                    check_option(f"A key of {name}", key, names)
                own[name] = given.get(channel, defaults[name].default)
        check_option("method", self.method, tuple(RATES))
        check_option("envelope", own["envelope"], (None, True, False))
        check_number("window", own["window"], 0, 1, strict=True)
        check_number("min_snr", 0 if own["min_snr"] is None else own["min_snr"])
        for name in "min_duration min_interval max_duration max_delay n_sigmas".split():
            check_number(name, own[name], 0, strict=not name.startswith("min"))
        return Settings(**own)

    def _set_result(self, result: Result, unconfirmed: np.ndarray) -> Self:
        """Keep the bursts, and the attributes that follow from them."""
        self.annotations_ = to_annotations(result)
        self.events_ = result.events(self.event_repeated)
        events = result.table[result.event_rows()[0]]
        self.confidence_, self.snr_ = events.confidence, events.snr
        self._result, self.unconfirmed_ = result, unconfirmed
        self._complete()
        return self

    def _complete(self) -> None:
        self.event_id_ = {muscle.name: muscle.code for muscle in self._result.muscles}
        self.ch_names_ = list(self.event_id_)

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
        table = from_annotations(annotations, self._result)
        result = replace(self._result, table=table)
        missed = self._confirm(result) if result.presses else self.unconfirmed_
        return self._set_result(result, missed)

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
        return to_data_frame(self._result)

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
        lag = check_number("max_lag", max_lag, 0) * self._result.layout.event_sfreq
        check_int("min_channels", min_channels)
        check_number("min_channels", min_channels, 1, len(self.ch_names_))
        return share_onsets(self._result.events(), lag, min_channels)

    def _muscle(self, pick: str | None) -> Muscle:
        self._check_fitted()
        check_option("pick", pick, (None, *self.ch_names_))
        return self._result.muscles[self.ch_names_.index(pick) if pick else 0]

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
        return finish(_viz.plot_traces(self._result, tmin, tmax), show)

    def plot_bursts(
        self,
        *,
        tmin: float = -0.1,
        tmax: float = 0.2,
        order: str = "confidence",
        show: bool = True,
    ) -> Figure:
        """Plot all bursts aligned on their onsets, with the least certain on top.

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
        sfreq, each = self._result.muscles[0].trace.sfreq, 64.0 * len(self.events_)
        check_duration("tmax - tmin", round((tmax - tmin) * sfreq), sfreq, each)
        return finish(_viz.plot_bursts(self._result, tmin, tmax, order), show)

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
        components, table = self.get_components(pick), self._result.table
        onsets = table.limits[table.code == self._muscle(pick).code, 0]
        times = onsets / self._result.layout.sfreq
        return finish(_viz.plot_components(components, times, tmin, tmax), show)

    def _describe(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "channels": ", ".join(self.ch_names_),
            "onsets": len(self.events_),
            "unconfirmed events": len(self.unconfirmed_),
        }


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
