"""Autoregressive models in short windows."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import mne
import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, lag_sums, whitened
from .._data.containers import make_container
from .._data.picks import signal_types
from .._data.series import Series, as_instance, listed, raw_start
from .._data.whitening import channel_rows
from .._stats.permutation import LEVEL
from .._stats.resampling import Bootstrap
from .._utils.checks import check_number, check_y
from .._utils.figures import Figure
from .._utils.limits import check_size
from .._utils.log import Verbose, logged, progress
from .._utils.parallel import run_jobs
from . import _diagnostics, _links, _viz
from ._confounds import are_white_noise
from ._estimator import Autoregressive, Split
from ._nuisance import distinct_sample, without_interference
from ._orders import best_order, best_ridge, check_order, highest_order
from ._sample import (
    Sample,
    Windows,
    cut_epochs,
    series_sums,
    split_sample,
    strongest_signal,
)
from ._space import Space

_LINE_LAGS = 4  # that take up two lines, which would otherwise pass for a late link
_N_COMPARED = 50  # windows, whose mean criterion chooses the order


@dataclass(eq=False, repr=False)
class SlidingMVAR(Autoregressive):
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

    order: int | str = "bic"
    _: KW_ONLY
    window: float
    step: float
    max_order: int | None = None
    picks: Any = None
    n_components: int | None = None
    ridge: float | str = 0.0
    subtract_evoked: bool = False
    reject_by_annotation: bool = True
    verbose: Verbose = None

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
            inst = cut_epochs(inst, events, tmin, tmax, self.reject_by_annotation)
        rate = inst.info["sfreq"]
        width = round(check_number("window", self.window, 0, strict=True) * rate)
        step = max(round(check_number("step", self.step, 0, strict=True) * rate), 1)
        series, space = self._open(inst)
        n, windows = len(space.unmixing), Windows(series, space.unmixing, width)
        remedy = "Lengthen window, lower order or n_components, or use ridge='auto'."

        def count(lags: int) -> int:
            return max(width - lags, 0) * windows.least_trials

        order = highest_order(self.order, self.max_order, n, count)
        check_order(order, n, count(order), self.ridge, remedy)
        starts = np.concatenate(windows.starts(step))
        if not len(starts):
            raise ValueError(
                f"No window of {self.window:g} s fits in the data: shorten it."
            )
        # Python's own objects take about a kilobyte for each model.
        name, size = "The number of windows", 8.0 * (order + 1) * n**2 + 1000
        remedy = "Lengthen step in proportion, or lower n_components."
        check_size(name, len(starts), lambda k: k * size, remedy=remedy)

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
        in_windows = progress(windows.sums(step, order), "Windows", len(starts))
        for sums, time in zip(in_windows, times, strict=True):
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
        _diagnostics.warn_rescued(rescued)
        if criteria is not None:
            _warn_of_late_link(series, space, order, ridge, len(criteria["bic"]) - 1)

        signal = strongest_signal(series, space.type_scales)
        self._keep(series, space, order, ridge)
        self._processes = processes
        self._signal = signal._replace(times=offset + signal.times)
        self.times_, self.criteria_, self._step = times, criteria, step / rate
        self.synchronization_, self.normalized_synchronization_ = np.transpose(measures)
        self._in_trials = series.n_trials > 1 or not series.is_raw
        self._complete()
        return self

    def _complete(self) -> None:
        super()._complete()
        self._n_lags, self._tmin = self.order_, float(self._signal.times[0])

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
        return self._wrap(method, *self._measure(method, freqs))

    @logged
    def test_links(
        self,
        inst: Any,
        *,
        events: np.ndarray | None = None,
        clean: bool = True,
        correction: str | None = "holm",
        time_reversed: bool = False,
        n_jobs: int | None = None,
    ) -> Any:
        """Test each link in each window, as :meth:`MVAR.test_links` does.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the events to which the windows were locked. They are required if
            the fit had events or trials.
        clean : bool
            Whether to leave out spectral lines, drift and the response that trials
            share, where they are found. False tests the data as given.
        correction : "holm" | "fdr" | None
            Whether to control the chance of any false link in any window, by Holm's
            method, or else the false discovery rate over links and windows.
        time_reversed : bool
            As in :meth:`MVAR.test_links`.
        n_jobs : int | None
            The number of jobs, which share the windows.

        Returns
        -------
        pvalues : mne_connectivity.TemporalConnectivity
            As ``[source, target, window]``, with 1 on the diagonal. A link shows in
            every window that it touches, so up to half a window before it starts.
            ``attrs["removed"]`` names what was left out.
        """
        series, split = self._open_windows(inst, events)
        self._check_test(clean, correction, time_reversed)
        whole = self._load(series)
        if clean and series.n_trials > 1:
            whole = distinct_sample(whole, series, remove_response=True, aligned=True)
        samples = split(without_interference(whole) if clean else whole)
        fewest = min(sample.count() for sample in samples)
        check_order(self.order_, self.n_components_, fewest, 0, "Lengthen the window.")
        # One short window seldom shows that residuals are not white. Together they do.
        apart = samples[:: int(np.ceil(self.window / self._step))]
        errors = [e for sample in apart for e in whitened(sample.channel_errors())]
        test = partial(_test_window, are_white_noise(errors), time_reversed)
        pvalues = np.dstack(run_jobs(test, list(zip(samples)), n_jobs, "Windows"))
        if not time_reversed:
            # Field spread lasts, so the window with the most links speaks for all.
            at = int(np.sum(_links.adjust(pvalues, "holm") < LEVEL, (0, 1)).argmax())
            corrected = (pvalues[..., at] * len(samples)).clip(max=1)
            cov = self._processes[at].cov
            _diagnostics.warn_of_spread(corrected, samples[at], cov, self.info_)
        _diagnostics.warn_of_response(whole.had_response)
        lags = self.order_ + _LINE_LAGS
        enough = series.count(lags) > 2 * lags * self.n_components_
        if enough and not isinstance(self.order, str):
            _warn_of_late_link(series, self._space, lags, self.ridge_)
        pvalues = _links.adjust(pvalues, correction).swapaxes(0, 1)
        notes: Any = dict(times=self.times_, removed="; ".join(samples[0].removed))
        return make_container(pvalues, self.ch_names_, "pvalue", **notes)

    @logged
    def confidence_bands(
        self,
        inst: Any,
        method: str,
        *,
        events: np.ndarray | None = None,
        freqs: Any = None,
        level: float = 0.95,
        n_resamples: int = 200,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> tuple[Any, Any]:
        """Bound a measure in each window, as :meth:`MVAR.confidence_bands` does.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The fitted data.
        method : str
            As in :meth:`MVAR.connectivity`. For ``"csd"``, its modulus is bounded.
        events : ndarray, shape (n_events, 3) | None
            As in :meth:`test_links`.
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.
        level : float
            The confidence level, for each link at each frequency in each window.
        n_resamples : int
            The number of resamples, at least ``1 / (1 - level)``.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        n_jobs : int | None
            The number of jobs.

        Returns
        -------
        lower, upper : mne_connectivity.SpectroTemporalConnectivity
            The bounds, as ``[source, target, frequency, window]``.
        """
        self._check_method(method)
        series, split = self._open_windows(inst, events)
        bootstrap = Bootstrap(level, n_resamples, rng, n_jobs)
        return self._bands(self._load(series), split, method, freqs, bootstrap)

    def _open_windows(self, inst: Any, events: Any) -> tuple[Series, Split]:
        """Open data, and give the way to cut the fitted windows out of their sample."""
        self._check_fitted()
        rate = self.info_["sfreq"]
        width = round(self.window * rate)
        firsts = self.times_ - (width - 1) / 2 / rate
        if events is not None:
            ends = firsts[0], firsts[-1] + (width - 1) / rate
            inst = cut_epochs(inst, events, *ends, self.reject_by_annotation)
        elif self._in_trials and isinstance(inst, mne.io.BaseRaw):
            raise ValueError(
                "The windows were fitted to trials, so they have no place in a "
                "continuous recording. Pass the same events, or the Epochs."
            )
        inst = listed(inst)
        series = self._series(inst)
        first = series.inst.times[0]
        if series.is_raw and not isinstance(inst, mne.io.BaseRaw):
            first = raw_start(inst, self._tmin)
        starts = np.round((firsts - first) * rate).astype(int).tolist()
        windows = dict(zip(self.times_, starts, strict=True))
        return series, partial(split_sample, series, windows, width)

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
        info = blank.resample(1 / self._step, verbose="error").info
        axes = self.times_.copy(), freqs
        return mne.time_frequency.AverageTFRArray(info, power, *axes, method="mvar")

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
        check_number("alpha", alpha, 0, 1)
        grid, found = self._grid(method, freqs, picks, bands), None
        if pvalues is not None:
            if not self._is_own(pvalues, "pvalue"):
                raise ValueError(
                    "pvalues must be from test_links, with the channels and windows of "
                    "this model."
                )
            rows = channel_rows(self.ch_names_, grid.names)
            found = pvalues.get_data("dense")[np.ix_(rows, rows)] < alpha
        return _viz.plot_time_grid(grid, self.times_, self._step, found, show)

    def plot_synchronization(
        self, *, normalized: bool = False, show: bool = True
    ) -> Figure:
        """Plot the synchronisation above the signal of the strongest channel.

        Parameters
        ----------
        normalized : bool
            Whether to show the form for channels of unit variance.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. The signal is the average, if there are trials.
        """
        self._check_fitted()
        both = self.synchronization_, self.normalized_synchronization_
        kind = signal_types(self.info_)[self.ch_names_.index(self._signal.channel)]
        curve = self.times_, both[bool(normalized)], self._step
        return _viz.plot_synchronization(*curve, self._signal, kind, show)

    def _describe(self) -> dict[str, Any]:
        return {
            "order": self.order_,
            "channels": len(self.ch_names_),
            "components": self.n_components_,
            "windows": len(self.times_),
            "times": f"{self.times_[0]:.3f} to {self.times_[-1]:.3f} s",
        }


def _test_window(white: bool, time_reversed: bool, sample: Sample) -> np.ndarray:
    pvalues = _links.link_pvalues(sample, white)[0]
    return np.maximum(pvalues, _links.reversal_pvalues(sample) if time_reversed else 0)


def _warn_of_late_link(
    series: Series, space: Space, order: int, ridge: float, tried: int = 0
) -> None:
    """Warn of a link that is too late for one model of all the data."""
    whole = Regression(series_sums(series, space, order), len(space.unmixing), ridge)
    _diagnostics.warn_of_late_link(series, space, whole.process(), tried)
