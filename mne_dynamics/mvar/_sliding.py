"""Autoregressive models in short windows."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import mne
import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, lag_sums
from .._data.containers import make_container
from .._data.picks import pick_names
from .._data.series import as_instance, listed, raw_start
from .._data.whitening import channel_rows
from .._utils.checks import check_events, check_number, check_y
from .._utils.figures import Figure
from .._utils.limits import check_size
from .._utils.log import Verbose, logged, progress
from . import _viz
from ._base import check_reach, warn_rescued
from ._epochs import cut_epochs
from ._orders import best_order, best_ridge, check_order, highest_order
from ._sample import holds_response
from ._window_tests import WindowTesting
from ._windows import Windows, strongest_field

_N_COMPARED = 50  # windows, whose mean criterion chooses the order


class SlidingMVAR(WindowTesting):
    """Autoregressive models in short windows, for changes over time.

    All windows share one set of components, so that they compare.

    Parameters
    ----------
    order : int | "aic" | "bic" | "hq" | "fpe"
        The number of lags, or the criterion whose mean over the windows chooses it.
    window : float
        The length of a window in seconds, with the lags.
    step : float
        The time from one window to the next, in seconds.
    max_order : int | None
        The highest order to try. None is 30, or less if the windows are short.
    picks : str | list | None
        The channels. None is the good data channels.
    n_components : int | None
        The most principal components to model. None is the rank of the data.
    ridge : float | "auto"
        As in :class:`MVAR`. ``"auto"`` chooses one value for all windows.
    subtract_evoked : bool
        Whether to remove each condition's average from trials. If it is left in, it
        passes for a link while it lasts, and the measures warn of that.
    reject_by_annotation : bool
        Whether to leave out the windows or trials of Raw that touch a BAD span.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    order_ : int
        The number of lags.
    criteria_ : dict of ndarray | None
        If the order was chosen, the mean of each criterion from order 0 up.
    times_ : ndarray, shape (n_windows,)
        The centre of each window, as in the data's ``times``.
    synchronization_ : ndarray, shape (n_windows,)
        The log determinant of the residual covariance :footcite:`BagarinaoEtAl`.
    normalized_synchronization_ : ndarray, shape (n_windows,)
        The same for channels that have unit variance in each window.
    ridge_ : float
        The penalty.
    n_components_ : int
        The number of components.
    info_ : mne.Info
        The channels' information.
    ch_names_ : list of str
        The channels.

    See Also
    --------
    MVAR, read_sliding_mvar

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dynamics as md
    >>> raw, _ = md.simulation.simulate_chain(rng=0)
    >>> sliding = md.SlidingMVAR(window=10, step=5, verbose=False).fit(raw)
    >>> sliding.order_
    2
    >>> sliding.connectivity("pdc", freqs=[10, 20]).get_data("dense").shape
    (4, 4, 2, 11)
    """

    def __init__(
        self,
        order: int | str = "bic",
        *,
        window: float,
        step: float,
        max_order: int | None = None,
        picks: Any = None,
        n_components: int | None = None,
        ridge: float | str = 0.0,
        subtract_evoked: bool = False,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> None:
        self.order = order
        self.window = window
        self.step = step
        self.max_order = max_order
        self.picks = picks
        self.n_components = n_components
        self.ridge = ridge
        self.subtract_evoked = subtract_evoked
        self.reject_by_annotation = reject_by_annotation
        self.verbose = verbose

    @logged
    def fit(
        self,
        inst: Any,
        y: Any = None,
        *,
        events: np.ndarray | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        sfreq: float | None = None,
        names: Sequence[Any] | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Fit a model to each window.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data, as in :meth:`MVAR.fit`. Each window pools all trials. If they
            differ in length they start together, and windows go on for as long as half
            of them do.
        y : array-like | None
            Ignored: the labels that scikit-learn's ``Pipeline`` passes.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the events to which windows are locked.
        tmin, tmax : float | None
            The times around those events, in seconds. None is 0.5 s to that side.
            For an array, ``tmin`` is its first time.
        sfreq : float | None
            The sampling rate of an array.
        names : sequence of str | sequence of mne.Label | None
            The names of time courses, or the labels from which they were extracted.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : SlidingMVAR
            The fitted models.
        """
        check_y(y, inst)
        first = None
        if events is None and not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
            first, tmin = tmin, None
        inst = listed(inst)
        given, inst = inst, as_instance(inst, sfreq, names, first, aligned=True)
        offset = raw_start(given, first) if isinstance(inst, mne.io.BaseRaw) else 0.0
        if events is None and (tmin, tmax) != (None, None):
            raise ValueError("tmin and tmax go with events. Crop the data instead.")
        if events is not None:
            tmin, tmax = -0.5 if tmin is None else tmin, 0.5 if tmax is None else tmax
            inst = cut_epochs(
                inst, check_events(events), tmin, tmax, self.reject_by_annotation
            )
        rate = inst.info["sfreq"]
        width = round(check_number("window", self.window, 0, strict=True) * rate)
        step = max(round(check_number("step", self.step, 0, strict=True) * rate), 1)
        series, space = self._open(inst)
        n, windows = len(space.unmixing), Windows(series, space.unmixing, width)
        remedy = (
            "Lengthen the window, lower the order or n_components, or use ridge='auto'."
        )

        def count(lags: int) -> int:
            return max(width - lags, 0) * windows.least_trials

        order = highest_order(self.order, self.max_order, n, count)
        check_order(order, n, count(order), self.ridge, remedy)
        starts = np.concatenate(windows.starts(step))
        if not len(starts):
            raise ValueError(
                f"No window of {self.window:g} s fits in the data: shorten it."
            )
        check_size(
            "The number of windows",
            len(starts),
            # Python's own objects take about a kilobyte for each model.
            lambda k: k * (8.0 * (order + 1) * n**2 + 1000),
            remedy="Lengthen step in proportion, or lower n_components.",
        )

        def some_sums(most: int) -> Iterator[LagSums]:
            for start in starts[:: -(-len(starts) // most)].tolist():
                yield lag_sums([windows.read(start, start + width)], order)

        if self.ridge == "auto":
            ridges = [best_ridge(sums, n) for sums in some_sums(9)]
        ridge = float(np.median(ridges) if self.ridge == "auto" else self.ridge)
        criteria = None
        if isinstance(self.order, str):
            each = [Regression(s, n, ridge).criteria() for s in some_sums(_N_COMPARED)]
            criteria = {
                name: np.mean([curves[name] for curves in each], 0) + space.log_volume
                for name in each[0]
            }
            order = best_order(criteria, self.order)
        times = offset + inst.times[0] + (starts + (width - 1) / 2) / rate
        processes, measures, rescued = [], [], False
        for sums, time in zip(
            progress(windows.sums(step, order), "Windows", len(starts)),
            times,
            strict=True,
        ):
            power = np.linalg.eigvalsh(sums.centered()[:n, :n]) / sums.count
            if power[0] < 1e-12 * max(power[-1], 1):
                raise ValueError(
                    f"A channel is flat or redundant in the window at {time:.3f} s. "
                    "Cover that time with a BAD annotation, or leave the channel out."
                )
            regression = Regression(sums, n, ridge)
            processes.append(regression.process())
            measures.append(space.synchronization(processes[-1].cov, regression.power))
            rescued |= regression.rescued
        if rescued:
            warn_rescued()
        had_response = holds_response(series, space.unmixing, order, ridge)
        if criteria is not None:
            check_reach(series, space, order, ridge, len(criteria["bic"]) - 1)

        self.times_, self.ridge_, self.criteria_ = times, ridge, criteria
        self.synchronization_, self.normalized_synchronization_ = np.array(
            measures
        ).T.copy()
        field_times, field, channel = strongest_field(series, space.type_scales)
        self._field = offset + field_times, field, channel
        self._step, self._had_response = step / rate, had_response
        self._n_lags, self._tmin = order, float(self._field[0][0])
        self._keep(series, space, processes)
        return self

    @logged
    def connectivity(self, method: str, *, freqs: Any = None) -> Any:
        """Compute a measure of connectivity over frequency and time.

        Parameters
        ----------
        method : str
            As in :meth:`MVAR.connectivity`.
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.

        Returns
        -------
        connectivity : mne_connectivity.SpectroTemporalConnectivity
            Its dense data are ``[source, target, frequency, window]``.
        """
        freqs, values = self._measure(method, freqs)
        return make_container(values, self.ch_names_, method, freqs, self.times_)

    @logged
    def compute_tfr(self, *, freqs: Any = None) -> Any:
        """Compute the power spectra of the windows.

        Parameters
        ----------
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.

        Returns
        -------
        tfr : mne.time_frequency.AverageTFRArray
            The one-sided densities.
        """
        freqs, power = self._power(freqs)
        # Resampling is the public way to an info at the rate of the windows.
        zeros = np.zeros((len(power), round(4 * self._step * self.info_["sfreq"])))
        blank = mne.EvokedArray(zeros, self.info_.copy(), verbose="error")
        info, times = (
            blank.resample(1 / self._step, verbose="error").info,
            self.times_.copy(),
        )
        return mne.time_frequency.AverageTFRArray(
            info, power, times, freqs, method="mvar"
        )

    def plot_connectivity(
        self,
        method: str = "pdc",
        *,
        freqs: Any = None,
        picks: Any = None,
        bands: tuple[Any, Any] | None = None,
        pvalues: Any = None,
        alpha: float = 0.05,
        show: bool = True,
    ) -> Figure:
        """Plot a measure over time, in a grid of sources and targets.

        Parameters
        ----------
        method : str
            As in :meth:`MVAR.connectivity`.
        freqs : array-like | None
            The frequencies in Hz. One gives curves, and several give images.
        picks : str | list | None
            The channels to show. None is the first eight.
        bands : tuple | None
            What :meth:`confidence_bands` returned for this method. Its frequencies are
            the default. Curves are shaded by it, and images are pale where it holds 0.
        pvalues : mne_connectivity.TemporalConnectivity | None
            What :meth:`test_links` returned. A bar marks each window below ``alpha``.
        alpha : float
            The level of significance.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. The diagonal has the power.
        """
        self._check_fitted()
        check_number("alpha", alpha, 0, 1)
        if bands is not None:
            freqs = self._check_bands(bands, method, freqs)
        names = self.ch_names_[:8] if picks is None else pick_names(self.info_, picks)
        rows = channel_rows(self.ch_names_, names)

        def dense(result: Any, what: str) -> np.ndarray:
            times = getattr(result, "times", ())
            if not np.array_equal(times, self.times_) or result.names != self.ch_names_:
                raise ValueError(
                    f"{what}, with the channels and windows of this model."
                )
            return result.get_data("dense")[np.ix_(rows, rows)]

        limits = [dense(b, "bands must be from confidence_bands") for b in bands or ()]
        found = None
        if pvalues is not None:
            if getattr(pvalues, "method", None) != "pvalue":
                raise ValueError("pvalues must be what test_links returned.")
            found = dense(pvalues, "pvalues must be from test_links") < alpha
        freqs, values = self._measure(method, freqs)
        values, power = values[np.ix_(rows, rows)], self._power(freqs)[1][rows]
        return _viz.plot_time_grid(
            self.times_,
            self._step,
            freqs,
            values,
            power,
            limits,
            found,
            names,
            method,
            show,
        )

    def plot_synchronization(
        self, *, normalized: bool = False, show: bool = True
    ) -> Figure:
        """Plot the synchronisation above the field of the strongest channel.

        Parameters
        ----------
        normalized : bool
            Whether to show the form for channels of unit variance.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. The field is the average, if there are trials.
        """
        self._check_fitted()
        values = (
            self.normalized_synchronization_ if normalized else self.synchronization_
        )
        (kind,) = self.info_.get_channel_types([self.ch_names_.index(self._field[2])])
        return _viz.plot_synchronization(
            self.times_, values, self._step, *self._field, kind, show
        )

    def _describe(self) -> dict[str, Any]:
        return {
            "order": self.order_,
            "channels": len(self.ch_names_),
            "components": self.n_components_,
            "windows": len(self.times_),
            "times": f"{self.times_[0]:.3f} to {self.times_[-1]:.3f} s",
        }
