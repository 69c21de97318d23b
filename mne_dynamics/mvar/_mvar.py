"""One autoregressive model for a whole recording."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .._ar.autoregression import Process, Regression, yule_walker
from .._data.containers import make_container
from .._data.instances import with_data
from .._data.picks import pick_names
from .._data.series import Series, as_instance, combine
from .._data.spans import runs
from .._data.whitening import channel_rows
from .._stats.permutation import LEVEL
from .._stats.resampling import Bootstrap
from .._utils.checks import (
    check_int,
    check_number,
    check_option,
    check_type,
    check_y,
    list_names,
)
from .._utils.figures import Figure
from .._utils.limits import MAX_COUNT, check_duration, check_size
from .._utils.log import Verbose, logged, logger
from . import _diagnostics, _links, _viz
from ._diagnostics import whiteness
from ._estimator import Autoregressive
from ._measures import BAND_POINTS, granger, reversal_contrast, reversed_process
from ._nuisance import distinct_sample, without_interference
from ._orders import best_order, best_ridge, check_order, highest_order
from ._sample import Sample, series_sums
from ._sensor_noise import fit_noise, wald_pvalues


@dataclass(eq=False, repr=False)
class MVAR(Autoregressive):
    """A multivariate autoregressive model, and the connectivity that it implies.

    It is fitted by least squares with an intercept, through the orthogonalisation
    of :footcite:t:`BagarinaoEtAl`.

    Parameters
    ----------
    order : int | "aic" | "bic" | "hq" | "fpe"
        The number of lags, or the criterion that chooses it.
    max_order : int | None
        The highest order to try. None is 30, or less if the data are short or the
        channels many.
    picks : str | list | None
        The channels. None is the good data channels; for the result of
        ``extract_label_data``, its regions and kept channels.
    n_components : int | None
        The most principal components to model. None is the rank of the data.
    ridge : float | "auto"
        A penalty on the coefficients, relative to the variance of the data.
        ``"auto"`` chooses it by marginal likelihood, which helps short data.
    sensor_noise : bool
        Whether each channel also has white noise of its own. The coefficients and all
        measures then describe the signals without it. This suits a few channels that
        are not low-passed. Beyond about eight, give the order: a search takes minutes.
    subtract_evoked : bool
        Whether to remove each condition's average from Epochs.
    reject_by_annotation : bool
        Whether to leave out the BAD spans of Raw.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    order_ : int
        The number of lags.
    coef_ : ndarray, shape (order, n_channels, n_channels)
        The coefficients as ``[lag - 1, target, source]``, in the data's units.
    intercept_ : ndarray, shape (n_channels,)
        The constant term.
    residual_cov_ : ndarray, shape (n_channels, n_channels)
        The maximum-likelihood covariance of the residuals.
    sensor_noise_ : ndarray, shape (n_channels,)
        The variance of each channel's white noise. It is zero unless ``sensor_noise``
        is set and the data show such noise.
    synchronization_ : float
        The log determinant of ``residual_cov_``, within the span of the components.
        Lower is more predictable.
    normalized_synchronization_ : float
        The same for channels of unit variance: 0 for independent white noise.
    criteria_ : dict of ndarray
        Each criterion for the orders from 0 to the highest, on the same samples.
        The FPE is given as its logarithm.
    ridge_ : float
        The penalty.
    n_components_ : int
        The number of components.
    n_samples_ : int
        The number of predicted samples.
    info_ : mne.Info
        The channels' information.
    ch_names_ : list of str
        The channels.

    See Also
    --------
    SlidingMVAR, MVARICA, compare_connectivity, read_mvar

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dynamics as md
    >>> raw, _ = md.simulation.simulate_chain(rng=0)  # a drives b, and b drives c
    >>> model = md.MVAR(verbose=False).fit(raw)
    >>> model.order_
    2
    >>> pvalues = model.test_links(raw).get_data("dense")
    >>> bool(pvalues[0, 1] < 0.05), bool(pvalues[1, 0] < 0.05)
    (True, False)
    """

    order: int | str = "bic"
    _: KW_ONLY
    max_order: int | None = None
    picks: Any = None
    n_components: int | None = None
    ridge: float | str = 0.0
    sensor_noise: bool = False
    subtract_evoked: bool = False
    reject_by_annotation: bool = True
    verbose: Verbose = None

    @logged
    def fit(
        self,
        inst: Any,
        y: Any = None,
        *,
        sfreq: float | None = None,
        names: Sequence[Any] | None = None,
        tmin: float | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data. Epochs are pooled. Time courses have shape (n_signals,
            n_times), and a list of them, or a third axis, holds trials. Those in a list
            may differ in length.
        y : array-like | None
            Ignored: the labels that scikit-learn's ``Pipeline`` passes.
        sfreq : float | None
            The sampling rate of an array.
        names : sequence of str | sequence of mne.Label | None
            The names of time courses, or the labels from which they were extracted.
        tmin : float | None
            The first time of trials that are arrays, in seconds. None is 0.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : MVAR
            The fitted model.
        """
        check_y(y, inst)
        check_option("sensor_noise", self.sensor_noise, (False, True))
        inst = as_instance(inst, sfreq, names, tmin, self.subtract_evoked)
        series, space = self._open(inst)
        (n, n_channels), setting = space.unmixing.shape, self.order
        order = highest = highest_order(setting, self.max_order, n, series.count)
        remedy = "Lower the order or n_components, or use ridge='auto'."
        name = "max_order" if isinstance(setting, str) else "order"
        check_order(highest, n, series.count(highest), self.ridge, remedy, name)
        sums = series_sums(series, space, highest)
        ridge = best_ridge(sums, n) if self.ridge == "auto" else float(self.ridge)
        regression = Regression(sums, n, ridge)
        criteria, noisy = regression.criteria(), None
        if self.sensor_noise:
            noisy, n_lags, criteria = fit_noise(series, space, ridge, setting, criteria)
        if isinstance(setting, str):
            order = best_order(criteria, setting)
        if order < highest:
            sums = series_sums(series, space, order)
            regression = Regression(sums, n, ridge)
        _diagnostics.warn_rescued(regression.rescued)
        if noisy is not None and noisy.noise.any():
            process, noise = noisy.process, noisy.noise
        else:
            process, noise, n_lags = regression.process(), np.zeros(n_channels), order
        both = space.synchronization(process.cov, regression.power)
        logger.info("Order %d for %d channels of rank %d", order, n_channels, n)
        if isinstance(setting, str) and n_lags == order:
            _diagnostics.warn_of_late_link(series, space, process, highest)
        self._keep(series, space, n_lags, ridge)

        channels = space.in_channels(process)
        self.coef_, self.residual_cov_ = channels.coefs, channels.cov
        self.intercept_ = channels.intercept + series.mean
        self.intercept_ -= channels.coefs.sum(axis=0) @ series.mean
        self.synchronization_, self.normalized_synchronization_ = both
        self.criteria_ = {k: curve + space.log_volume for k, curve in criteria.items()}
        self.sensor_noise_, self.n_samples_ = noise, sums.count
        self._processes, self._tmin = [process], float(series.inst.times[0])
        self._complete()
        return self

    @logged
    def connectivity(self, method: str, *, freqs: Any = None) -> Any:
        """Compute a measure of connectivity over frequency.

        Parameters
        ----------
        method : str
            ``"csd"`` (the complex cross-spectral density), ``"coh"``, ``"imcoh"``,
            ``"pcoh"`` (partial coherence), ``"pdc"`` (partial directed coherence),
            ``"gpdc"``, ``"dtf"`` (directed transfer function), ``"ffdtf"``, ``"ddtf"``
            or ``"gc"`` (Geweke's conditional causality, in nats). Coherences, PDCs and
            DTFs are magnitudes, not squares. :doc:`/methods/mvar` defines each.
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.

        Returns
        -------
        connectivity : mne_connectivity.SpectralConnectivity
            Its dense data are ``[source, target, frequency]``.

        Notes
        -----
        With fewer components than channels, spectra and coherences keep their
        meaning. PDCs and DTFs describe the coefficients of least norm, so they
        spread a link over the channels that share its components, and warn of
        it. ``"pcoh"``, ``"ddtf"`` and ``"gc"`` are refused.
        """
        return self._wrap(method, *self._measure(method, freqs))

    @logged
    def granger_causality(
        self,
        *,
        groups: Mapping[str, Any] | None = None,
        band: tuple[float, float] | None = None,
        time_reversed: bool = False,
    ) -> Any:
        """Compute conditional Granger causality :footcite:`Geweke1984,BarnettSeth2015`.

        Parameters
        ----------
        groups : dict | None
            The channels of each group, as ``{name: [channel, ...]}``. None takes each
            channel alone. Causality is conditional on all other channels of the
            model, whether they are in a group or not.
        band : tuple of float | None
            The lowest and highest frequency in Hz, over which the spectral measure is
            averaged. None is the measure in the time domain.
        time_reversed : bool
            Whether to give time-reversed Granger causality
            :footcite:`WinklerEtAl2016`: the net flow from source to target, less the
            net flow with time reversed. It is positive in the direction of a link,
            as negative against it, and zero for field spread alone.

        Returns
        -------
        connectivity : mne_connectivity.Connectivity
            In nats, as ``[source, target]``.

        References
        ----------
        .. footbibliography::
        """
        self._check_fitted()
        self._require_full_rank("Granger causality")
        check_option("time_reversed", time_reversed, (False, True))
        rows = None if groups is None else self._group_rows(groups)
        freqs = np.empty(0) if band is None else self._band_freqs(band)

        def causality(process: Process) -> np.ndarray:
            process = self._space.in_channels(process, scaled=True)
            in_time, spectral = granger(process, freqs, rows)
            return in_time if band is None else spectral.mean(axis=0)

        process, names = self._processes[0], self.ch_names_
        if time_reversed and not process.is_stable():
            raise ValueError(
                "The model is unstable, so it cannot be reversed in time. Remove "
                "drifts, lower the order, or use ridge='auto'."
            )
        self._warn_of_model()
        values = causality(process)
        if time_reversed:
            values = reversal_contrast(values, causality(reversed_process(process)))
        names = names if groups is None else list(map(str, groups))
        return make_container(values.T, names, "trgc" if time_reversed else "gc")

    def _group_rows(self, groups: Mapping[str, Any]) -> list[np.ndarray]:
        check_type("groups", groups, Mapping, "a dict of channels by name")
        members = [pick_names(self.info_, picks) for picks in groups.values()]
        names = [name for group in members for name in group]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"groups must not overlap, but share {list_names(twice)}.")
        if len(members) < 2:
            raise ValueError(f"groups must hold two or more, got {len(members)}.")
        return [channel_rows(self.ch_names_, group) for group in members]

    def _band_freqs(self, band: Any) -> np.ndarray:
        """Spread frequencies over a band, in cycles a sample."""
        if np.shape(band) != (2,):
            raise ValueError(f"band must be (lowest, highest) in Hz, got {band!r}.")
        sfreq = self.info_["sfreq"]
        low = check_number("band[0]", band[0], 0, sfreq / 2)
        high = check_number("band[1]", band[1], low, sfreq / 2)
        return (low + (high - low) * BAND_POINTS) / sfreq

    @logged
    def test_links(
        self,
        inst: Any,
        *,
        clean: bool = True,
        n_surrogates: int = 0,
        correction: str | None = "fdr",
        time_reversed: bool = False,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> Any:
        """Test each link for conditional Granger causality, at the fitted order.

        Where the residuals are white noise this is the F test. Otherwise the null comes
        from pairing the source with the target at other times, which holds for filtered
        data, drift and a changing variance. Field spread, sensor noise and a delay
        beyond the order are warned of.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data.
        clean : bool
            Whether to leave out the common inputs that pass for links, where they are
            found: spectral lines, drift, artefacts, responses to stimuli, and the
            overlap of epochs. False tests the data as given.
        n_surrogates : int
            If not 0, the F statistic must also exceed that of so many surrogates with
            independent channels. No p-value is then below ``1 / (n_surrogates + 1)``.
        correction : "fdr" | "holm" | None
            Whether to control the false discovery rate over all links, or by Holm's
            method the chance of any false one.
        time_reversed : bool
            Whether a link's net flow must also exceed that in reversed time, which
            field spread cannot bring about. Of two signals that drive each other,
            this finds only the stronger direction.
        rng : int | numpy.random.Generator | None
            The seed or generator of the surrogates.
        n_jobs : int | None
            The number of jobs for the surrogates.

        Returns
        -------
        pvalues : mne_connectivity.Connectivity
            As ``[source, target]``, with 1 on the diagonal. In its ``attrs``,
            ``"removed"`` names what was left out, and ``"null"`` is ``"F"``,
            ``"pairing"``, or with sensor noise ``"Wald"``.
        """
        series, noisy = self._series(inst), self.sensor_noise_.any()
        self._check_test(clean, correction, time_reversed)
        check_int("n_surrogates", n_surrogates, 0)
        each = float(len(self.ch_names_) ** 2)
        check_size("n_surrogates", n_surrogates, lambda k: k * each, most=MAX_COUNT)
        if n_surrogates and noisy:
            raise ValueError(
                "With sensor noise, links have no surrogates: leave n_surrogates at 0."
            )
        lags, by_name = self._n_lags, np.argsort(self.ch_names_)
        check_order(lags, self.n_components_, series.count(lags), 0, "Use more data.")
        # Sorted channels make the surrogates independent of their order.
        sample = replace(self._load(series), mixing=self._space.unit_mixing[by_name])
        info = mne.pick_info(self.info_, by_name, verbose=False)
        if clean:
            sample = distinct_sample(sample, series, remove_response=True)
            sample = without_interference(sample, jumps=True).with_local_lines()

        if noisy:
            pvalues, null = wald_pvalues(sample, self.order_), "Wald"
        else:
            pvalues, null = _links.link_pvalues(sample)
        if n_surrogates:
            counts = _links.count_larger(sample, n_surrogates, rng, n_jobs)
            if null != "F":
                # Unlike real channels, surrogates share no changes of variance.
                counts = np.maximum(counts, np.floor(pvalues * n_surrogates))
            pvalues = (counts + 1) / (n_surrogates + 1)
            _diagnostics.warn_of_few_surrogates(pvalues, n_surrogates, correction)
        if time_reversed:
            pvalues = np.maximum(pvalues, _links.reversal_pvalues(sample))
        elif noisy or not _diagnostics.warn_of_noise(pvalues, sample, info["ch_names"]):
            _diagnostics.warn_of_spread(pvalues, sample, self._processes[0].cov, info)
        _diagnostics.warn_of_response(sample.had_response)
        self._warn_of_late_link(series)

        pvalues = _links.adjust(pvalues, correction)[np.ix_(*[by_name.argsort()] * 2)]
        notes: Any = dict(removed="; ".join(sample.removed), null=null)
        return make_container(pvalues.T, self.ch_names_, "pvalue", **notes)

    @logged
    def test_whiteness(
        self, inst: Any, *, n_lags: int | None = None
    ) -> tuple[float, float]:
        """Test whether the residuals are white, by the portmanteau statistic.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The fitted data.
        n_lags : int | None
            The lags to test, more than the order. None is 15 more.

        Returns
        -------
        statistic : float
            The statistic, with the adjustment for small samples.
        pvalue : float
            A small one means that the model leaves structure out. It allows for short
            trials, overlap, a changing variance and subtracted averages.
        """
        series, order = self._series(inst), self.order_
        n_lags = order + 15 if n_lags is None else n_lags
        check_int("n_lags", n_lags, order + 1)
        if not series.count(self._n_lags + n_lags):
            raise ValueError(f"The data are too short for n_lags={n_lags}: lower it.")
        sample = distinct_sample(self._load(series), series)
        statistic, pvalue = whiteness(sample, self._predictor(), order, n_lags)
        # The lags that were tested may end before a delay does.
        if pvalue > LEVEL:
            self._warn_of_late_link(series)
        return statistic, pvalue

    def _warn_of_late_link(self, series: Series) -> None:
        """Look beyond a given order, as the fit has done beyond a chosen one."""
        if not isinstance(self.order, str):
            _diagnostics.warn_of_late_link(series, self._space, self._predictor())

    @logged
    def confidence_bands(
        self,
        inst: Any,
        method: str,
        *,
        freqs: Any = None,
        level: float = 0.95,
        n_resamples: int = 200,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> tuple[Any, Any]:
        """Bound a measure, by a bootstrap over trials or stretches of time.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The fitted data.
        method : str
            As in :meth:`connectivity`. For ``"csd"``, its modulus is bounded.
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.
        level : float
            The confidence level, for each link at each frequency.
        n_resamples : int
            The number of resamples, at least ``1 / (1 - level)``.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        n_jobs : int | None
            The number of jobs.

        Returns
        -------
        lower, upper : mne_connectivity.SpectralConnectivity
            The bounds, as ``[source, target, frequency]``. The lower one is 0 where
            the data allow that the link is absent. They take the order as known.
            Where channels share line noise or drift, they cover the measure both
            with and without that.
        """
        self._check_method(method)
        series = self._series(inst)
        whole = distinct_sample(self._load(series), series)
        bootstrap = Bootstrap(level, n_resamples, rng, n_jobs)
        return self._bands(whole, _undivided, method, freqs, bootstrap)

    def predict(self, inst: Any) -> Any:
        """Predict each sample from those before it.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            Data as for :meth:`fit`.

        Returns
        -------
        prediction : mne.io.Raw | mne.Epochs
            Samples without enough past are cut from Epochs. In Raw they are zero,
            and annotated as ``BAD_no_prediction``.
        """
        return self._one_step(inst, False)

    def get_residual(self, inst: Any) -> Any:
        """Get the errors of :meth:`predict`.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            Data as for :meth:`fit`.

        Returns
        -------
        residual : mne.io.Raw | mne.Epochs
            On the same samples as the prediction.
        """
        return self._one_step(inst, True)

    def _one_step(self, inst: Any, residual: bool) -> Any:
        series = self._series(inst)
        order, space, inst = self._n_lags, self._space, series.inst
        predictor = self._predictor()
        shape = len(inst.times), series.n_segments, len(self.ch_names_)
        each = 32.0 * shape[1] * shape[2]
        check_duration("The duration of inst", shape[0], series.sfreq, each)
        data, made = np.zeros(shape), np.zeros(len(inst.times), bool)
        for start, stop in series.spans:
            if stop - start > order:
                block = series.read(start, stop)
                x = combine(block, space.unmixing)
                guess = combine(x[order:] - predictor.residuals(x), space.mixing)
                made[start + order : stop] = True
                x = block[order:] - guess if residual else guess + series.level(start)
                data[start + order : stop] = x
        data = data.transpose(1, 2, 0)
        if not series.is_raw:
            result = with_data(inst, self.ch_names_, data)
            return result.crop(inst.times[order], verbose="error")
        result = with_data(inst, self.ch_names_, data[0])
        gaps = runs(~made) / series.sfreq
        onsets, durations = result.first_time + gaps[:, 0], np.diff(gaps)[:, 0]
        result.annotations.append(onsets, durations, "BAD_no_prediction")
        return result

    def _predictor(self) -> Process:
        """Get the process of the channels as they are recorded, noise included."""
        process, noise = self._processes[0], self.sensor_noise_
        if not noise.any():
            return process
        lagged, unmixing = process.autocovariances(self._n_lags), self._space.unmixing
        lagged[0] += unmixing * noise @ unmixing.T
        return yule_walker(lagged)

    def simulate(
        self, duration: float, *, rng: int | np.random.Generator | None = None
    ) -> mne.io.BaseRaw:
        """Draw a recording of zero mean from the model.

        Parameters
        ----------
        duration : float
            Its length in seconds.
        rng : int | numpy.random.Generator | None
            The seed or generator.

        Returns
        -------
        raw : mne.io.Raw
            The recording.
        """
        self._check_fitted()
        sfreq, process = self.info_["sfreq"], self._processes[0]
        n_times = round(check_number("duration", duration, 1 / sfreq) * sfreq)
        if not process.is_stable():
            raise ValueError("The model is unstable: lower order, or use ridge='auto'.")
        check_duration("duration", n_times, sfreq, 32.0 * len(self.ch_names_))
        # The first samples, which remember the start from rest, are dropped.
        rng = np.random.default_rng(rng)
        white = rng.standard_normal((n_times + 2000, len(process.cov)))
        x = process.run(white @ np.linalg.cholesky(process.cov).T)[-n_times:]
        data = self._space.mixing @ x.T
        data += np.sqrt(self.sensor_noise_)[:, None] * rng.standard_normal(data.shape)
        return mne.io.RawArray(data, self.info_.copy(), verbose=False)

    @logged
    def compute_psd(self, *, freqs: Any = None) -> Any:
        """Compute the power spectra of the model.

        Parameters
        ----------
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.

        Returns
        -------
        spectrum : mne.time_frequency.SpectrumArray
            The one-sided densities.
        """
        freqs, power = self._power(freqs)
        # SpectrumArray counts only good data channels, so it is first shown such ones.
        plain = mne.create_info(self.ch_names_, self.info_["sfreq"], "eeg")
        spectrum = mne.time_frequency.SpectrumArray(power[..., 0], plain, freqs)
        spectrum.info = self.info_.copy()
        return spectrum

    def to_var(self) -> Any:
        """Convert to the VAR container of mne-connectivity.

        Returns
        -------
        var : mne_connectivity.TemporalConnectivity | mne_connectivity.Connectivity
            The coefficients in that package's layout, ``[target, source, lag - 1]``,
            with no axis of lags at order 1. It has no intercept.
        """
        self._check_fitted()
        coefs, names, lags = self.coef_.transpose(1, 2, 0), self.ch_names_, self.order_
        if lags == 1:
            return make_container(coefs[..., 0].copy(), names, "VAR(1)", lags=1)
        times = np.arange(lags)
        return make_container(coefs.copy(), names, "VAR(p)", times=times, lags=lags)

    def spectral_radius(self) -> float:
        """Compute the largest modulus of the poles.

        Returns
        -------
        radius : float
            Below 1 if the model is stable.
        """
        self._check_fitted()
        return self._processes[0].radius()

    def plot_connectivity(
        self,
        method: str = "pdc",
        *,
        freqs: Any = None,
        picks: Any = None,
        bands: tuple[Any, Any] | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot a measure in a grid of sources and targets, which keeps both directions.

        Parameters
        ----------
        method : str
            As in :meth:`connectivity`.
        freqs : array-like | None
            As in :meth:`connectivity`.
        picks : str | list | None
            The channels to show. None is the first eight.
        bands : tuple | None
            What :meth:`confidence_bands` returned for this method, to be shaded. Its
            frequencies are the default.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. The diagonal has the power spectra.
        """
        return _viz.plot_grid(self._grid(method, freqs, picks, bands), show)

    def _describe(self) -> dict[str, Any]:
        return {
            "order": self.order_,
            "channels": len(self.ch_names_),
            "components": self.n_components_,
            "samples": self.n_samples_,
            "synchronization": f"{self.synchronization_:.4g}",
        }


def _undivided(sample: Sample) -> list[Sample]:
    return [sample.with_local_lines()]
