"""One autoregressive model for a whole recording."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import mne
import numpy as np

from .._ar.autoregression import Process, Regression
from .._ar.lags import LagSums, lag_sums
from .._ar.sensor_noise import NoisyFit
from .._data.containers import make_container
from .._data.picks import pick_names
from .._data.series import Series, as_instance, combine
from .._data.whitening import channel_rows
from .._utils.checks import check_number, check_option, check_type, check_y, list_names
from .._utils.figures import Figure
from .._utils.log import Verbose, logged, logger
from . import _viz
from ._base import series_sums, warn_rescued
from ._doubts import warn_of_late_link
from ._granger import granger, group_granger, reversal_contrast, reversed_process
from ._inference import Testing
from ._noise import fit_noise
from ._orders import best_order, best_ridge, check_order, highest_order, long_order
from ._sample import holds_response
from ._space import Space

_BAND_POINTS = (np.arange(256) + 0.5) / 256  # at which a band is averaged
_LONG_ORDER = 60  # the most lags, unless the order needs more, that sum up noisy data
_STRONGEST = 16  # components searched for a response, which bounds the cost of that


class MVAR(Testing):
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
        The channels. None is the good data channels.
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
        Its log determinant, within the components. Lower is more predictable.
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

    def __init__(
        self,
        order: int | str = "bic",
        *,
        max_order: int | None = None,
        picks: Any = None,
        n_components: int | None = None,
        ridge: float | str = 0.0,
        sensor_noise: bool = False,
        subtract_evoked: bool = False,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> None:
        self.order = order
        self.max_order = max_order
        self.picks = picks
        self.n_components = n_components
        self.ridge = ridge
        self.sensor_noise = sensor_noise
        self.subtract_evoked = subtract_evoked
        self.reject_by_annotation = reject_by_annotation
        self.verbose = verbose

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
        n, choosing = len(space.unmixing), isinstance(self.order, str)
        order = highest = highest_order(self.order, self.max_order, n, series.count)
        remedy = "Lower the order or n_components, or use ridge='auto'."
        name = "max_order" if choosing else "order"
        check_order(highest, n, series.count(highest), self.ridge, remedy, name)
        sums = series_sums(series, space, highest)
        ridge = best_ridge(sums, n) if self.ridge == "auto" else float(self.ridge)
        regression = Regression(sums, n, ridge)
        criteria, noisy = regression.criteria(), None
        if self.sensor_noise:
            noisy, n_lags, criteria = self._fit_noise(series, space, ridge, criteria)
        if isinstance(self.order, str):
            order = best_order(criteria, self.order)
        if order < highest:
            sums = _lower(sums, series, space, order)
            regression = Regression(sums, n, ridge)
        if regression.rescued:
            warn_rescued()
        if noisy is None or not noisy.noise.any():
            noise = np.zeros(len(series.names))
            noisy, n_lags = NoisyFit(regression.process(), noise, 0), order
        process = noisy.process
        both = space.synchronization(process.cov, regression.power)
        logger.info("Order %d for %d channels of rank %d", order, len(series.names), n)
        if choosing and n_lags == order:
            warn_of_late_link(series, space, process, highest)
        strongest = space.unmixing[:_STRONGEST]
        self._had_response = holds_response(series, strongest, n_lags, ridge)

        channels = space.in_channels(process)
        self.coef_, self.residual_cov_ = channels.coefs, channels.cov
        self.intercept_ = (
            channels.intercept + series.mean - channels.coefs.sum(0) @ series.mean
        )
        self.synchronization_, self.normalized_synchronization_ = both
        self.criteria_ = {
            name: curve + space.log_volume for name, curve in criteria.items()
        }
        self.ridge_, self.n_samples_ = ridge, sums.count
        self.sensor_noise_, self._n_lags = noisy.noise, n_lags
        self._tmin = float(series.inst.times[0])
        self._keep(series, space, [process])
        return self

    def _fit_noise(
        self, series: Series, space: Space, ridge: float, plain: dict[str, np.ndarray]
    ) -> tuple[NoisyFit, int, dict[str, np.ndarray]]:
        """Give the fit, the lags that sum up the data, and the criteria."""
        n, highest = len(space.unmixing), len(plain["bic"]) - 1
        if not space.is_full:
            raise ValueError(
                f"sensor_noise needs independent noise in each channel, but the "
                f"{len(series.names)} channels have rank {n}. Pick fewer channels, and "
                "leave n_components at None."
            )
        most = long_order(max(_LONG_ORDER, 2 * highest), n, series.count)
        sums = series_sums(series, space, most)
        memory = int(Regression(sums, n, ridge).criteria()["aic"].argmin())
        orders, criterion = range(highest, highest + 1), "bic"
        if isinstance(self.order, str):
            # Noise only lengthens the autoregression that the channels seem to follow.
            criterion = self.order
            orders = range(1, min(int(plain[criterion].argmin()) + 1, highest) + 1)
        if most < orders[-1] + 1:
            raise ValueError(
                f"The data are too short to tell sensor noise from signals of order "
                f"{orders[-1]}. Use more data, fewer channels or a lower order."
            )
        n_lags = min(max(2 * memory, orders[-1] + 4), most)
        sums = _lower(sums, series, space, n_lags)
        long = Regression(sums, n, ridge).process()
        fit, criteria = fit_noise(long, space, sums.count, orders, criterion)
        if not isinstance(self.order, str):
            return fit, n_lags, plain
        return fit, n_lags, {k: np.r_[plain[k][0], criteria[k]] for k in plain}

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
        freqs, values = self._measure(method, freqs)
        return make_container(values[..., 0], self.ch_names_, method, freqs)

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
            in_time, spectral = (
                granger(process, freqs)
                if rows is None
                else group_granger(process, freqs, rows)
            )
            return in_time if band is None else spectral.mean(axis=0)

        process, names = self._processes[0], self.ch_names_
        if time_reversed and not process.is_stable():
            raise ValueError(
                "The model is unstable, so it cannot be reversed in time. Remove "
                "drifts, lower the order, or use ridge='auto'."
            )
        self._warn_if_unstable()
        self._warn_if_evoked()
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
        return (low + (high - low) * _BAND_POINTS) / sfreq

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
        coefs = self.coef_.transpose(1, 2, 0).copy()
        if self.order_ == 1:
            return make_container(coefs[..., 0], self.ch_names_, "VAR(1)", lags=1)
        times = np.arange(self.order_)
        return make_container(
            coefs, self.ch_names_, "VAR(p)", times=times, lags=self.order_
        )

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
        self._check_fitted()
        if bands is not None:
            freqs = self._check_bands(bands, method, freqs)
        freqs, values = self._measure(method, freqs)
        names = self.ch_names_[:8] if picks is None else pick_names(self.info_, picks)
        rows = channel_rows(self.ch_names_, names)
        values, power = (
            values[..., 0][np.ix_(rows, rows)],
            self._power(freqs)[1][rows, :, 0],
        )
        limits = [each.get_data("dense")[np.ix_(rows, rows)] for each in bands or ()]
        return _viz.plot_grid(freqs, values, power, limits, names, method, show)

    def _describe(self) -> dict[str, Any]:
        return {
            "order": self.order_,
            "channels": len(self.ch_names_),
            "components": self.n_components_,
            "samples": self.n_samples_,
            "synchronization": f"{self.synchronization_:.4g}",
        }


def _lower(sums: LagSums, series: Series, space: Space, order: int) -> LagSums:
    """Cut sums down to a lower order, for which more samples have a past."""
    n = len(space.unmixing)
    highest = len(sums.total) // n - 1
    heads = [
        combine(series.read(start, min(start + highest, stop)), space.unmixing)
        for start, stop in series.spans
        if min(stop - start, highest) > order
    ]
    return (
        sums.select(n, range(order + 1)).plus(lag_sums(heads, order)) if heads else sums
    )
