"""One autoregressive model for a whole recording."""

from collections.abc import Sequence
from typing import Any, Self

import mne
import numpy as np
from scipy import stats

from .._shared.autoregression import CRITERIA, Regression, best_ridge
from .._shared.checks import (
    check_int,
    check_number,
    check_option,
    check_y,
)
from .._shared.containers import make_container
from .._shared.figures import Figure
from .._shared.instances import with_data
from .._shared.lags import LagSums, lag_sums
from .._shared.limits import MAX_COUNT, check_duration, check_size
from .._shared.log import Verbose, logged, logger, progress, warn
from .._shared.parallel import run_jobs
from .._shared.picks import pick_names
from .._shared.series import Series, as_instance, combine
from .._shared.spans import runs
from .._shared.whitening import (
    channel_rows,
    check_same_compensation,
    check_sfreq,
    fitted_rows,
)
from . import _tests, _viz
from ._base import Autoregressive, check_order, warn_rescued
from ._measures import granger
from ._space import Space

_GENERATOR_BYTES = 1500  # for the random generator of each surrogate
_MAX_ORDER = 30
_MAX_REGRESSORS = 4000  # beyond which a search of orders takes minutes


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
        The channels. None is the good data channels.
    n_components : int | None
        The most principal components to model. None is the rank of the data.
    ridge : float | "auto"
        A penalty on the coefficients, relative to the variance of the data.
        ``"auto"`` chooses it by marginal likelihood, which helps short data.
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
    SlidingMVAR, read_mvar

    References
    ----------
    .. footbibliography::
    """

    def __init__(
        self,
        order: int | str = "bic",
        *,
        max_order: int | None = None,
        picks: Any = None,
        n_components: int | None = None,
        ridge: float | str = 0.0,
        subtract_evoked: bool = False,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> None:
        self.order = order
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
        sfreq: float | None = None,
        names: Sequence[str] | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data. Epochs are pooled. Time courses have shape (n_signals,
            n_times), and a list of them, or a third axis, holds trials.
        y : array-like | None
            Ignored: the labels that scikit-learn's ``Pipeline`` passes.
        sfreq : float | None
            The sampling rate of an array.
        names : sequence of str | None
            The names of time courses.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : MVAR
            The fitted model.
        """
        check_y(y, inst)
        if isinstance(self.order, str):
            check_option("order", self.order, CRITERIA)
        series, space = self._open(as_instance(inst, sfreq, names))
        n = len(space.unmixing)
        order = highest = self._highest(series, n)
        remedy = "Lower the order or n_components, or use ridge='auto'."
        name = "max_order" if isinstance(self.order, str) else "order"
        check_order(highest, n, series.count(highest), self.ridge, remedy, name)
        blocks = (combine(block, space.unmixing) for block in series.blocks(highest))
        sums = lag_sums(
            progress(blocks, "Lag products", series.n_blocks(highest)), highest
        )
        ridge = best_ridge(sums, n) if self.ridge == "auto" else float(self.ridge)
        regression = Regression(sums, n, ridge)
        criteria = regression.criteria()
        if isinstance(self.order, str):
            order = int(criteria[self.order][1:].argmin()) + 1
            if order == highest:
                warn(
                    f"The best order by {self.order.upper()} is the largest tried, "
                    f"{highest}. Raise max_order, resample to a lower rate, or give "
                    "the order."
                )
            else:
                sums = _lower(sums, series, space, order)
                regression = Regression(sums, n, ridge)
        if regression.rescued:
            warn_rescued()
        process = regression.process()
        both = space.synchronization(process.cov, regression.power)
        logger.info("Order %d for %d channels of rank %d", order, len(series.names), n)

        channels = space.in_channels(process)
        self.order_, self.coef_, self.residual_cov_ = (
            order,
            channels.coefs,
            channels.cov,
        )
        self.intercept_ = (
            channels.intercept + series.mean - channels.coefs.sum(0) @ series.mean
        )
        self.synchronization_, self.normalized_synchronization_ = both
        self.criteria_ = {
            name: curve + space.log_volume for name, curve in criteria.items()
        }
        self.ridge_, self.n_samples_ = ridge, sums.count
        self._keep(series, space, [process])
        return self

    def _highest(self, series: Series, n: int) -> int:
        """Find the order up to which lags are needed."""
        if not isinstance(self.order, str):
            return check_int("order", self.order)
        if self.max_order is None:
            wanted, per_regressor = min(_MAX_ORDER, max(_MAX_REGRESSORS // n, 2)), 4
        else:
            wanted, per_regressor = check_int("max_order", self.max_order), 2
        highest = 1
        while highest < wanted:
            count = series.count(highest + 1)
            halved = self.max_order is None and count < series.count(0) / 2
            if halved or count <= n * (per_regressor * (highest + 1) + 1):
                logger.info("The data are too short for an order above %d", highest)
                break
            highest += 1
        return highest

    @logged
    def connectivity(self, method: str, *, freqs: Any = None) -> Any:
        """Compute a measure of connectivity over frequency.

        Parameters
        ----------
        method : str
            ``"csd"`` (the complex cross-spectral density), ``"coh"``, ``"imcoh"``,
            ``"pcoh"`` (partial coherence), ``"pdc"``, ``"gpdc"``, ``"dtf"``,
            ``"ffdtf"``, ``"ddtf"`` or ``"gc"`` (Geweke's conditional causality, in
            nats). Coherences, PDCs and DTFs are magnitudes, not squares.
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
        spread a link over the channels that share its components. ``"pcoh"``,
        ``"ddtf"`` and ``"gc"`` are refused.
        """
        freqs, values = self._measure(method, freqs)
        return make_container(values[..., 0], self.ch_names_, method, freqs)

    @logged
    def granger_causality(self) -> Any:
        """Compute conditional Granger causality in the time domain.

        Returns
        -------
        connectivity : mne_connectivity.Connectivity
            In nats, as ``[source, target]``.
        """
        self._check_fitted()
        self._require_full_rank("Granger causality")
        self._warn_if_unstable()
        process = self._space.in_channels(self._processes[0], scaled=True)
        return make_container(granger(process, np.empty(0))[0].T, self.ch_names_, "gc")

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
        return mne.time_frequency.SpectrumArray(power[..., 0], self.info_.copy(), freqs)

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

    def _series(self, inst: Any) -> Series:
        """Open data that have the fitted channels."""
        self._check_fitted()
        if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
            inst = as_instance(inst, self.info_["sfreq"], self._all_names)
        inst = as_instance(inst)
        check_sfreq(inst.info, self.info_["sfreq"])
        check_same_compensation(inst.info, self.info_)
        fitted_rows(
            inst.info, [n for n in self.ch_names_ if n not in self.info_["bads"]]
        )
        evoked = self.subtract_evoked and isinstance(inst, mne.BaseEpochs)
        series = Series(inst, self.ch_names_, self.reject_by_annotation, evoked)
        if series.count(self.order_) < 2:
            raise ValueError(
                f"The data are too short for {self.order_} lags: use more."
            )
        return series

    def _one_step(self, inst: Any, residual: bool) -> Any:
        series = self._series(inst)
        order, space, inst = self.order_, self._space, series.inst
        shape = len(inst.times), series.n_segments, len(self.ch_names_)
        each = 32.0 * shape[1] * shape[2]
        check_duration("The duration of inst", shape[0], series.sfreq, each)
        data, made = np.zeros(shape), np.zeros(len(inst.times), bool)
        for start, stop in series.spans:
            if stop - start > order:
                block = series.read(start, stop)
                guess = self._processes[0].predict(combine(block, space.unmixing))
                guess = combine(guess, space.mixing)
                made[start + order : stop] = True
                data[start + order : stop] = (
                    block[order:] - guess if residual else guess + series.level(start)
                )
        data = data.transpose(1, 2, 0)
        if not series.is_raw:
            result = with_data(inst, self.ch_names_, data)
            return result.crop(inst.times[order], verbose="error")
        result = with_data(inst, self.ch_names_, data[0])
        gaps = runs(~made) / series.sfreq
        onsets, durations = result.first_time + gaps[:, 0], np.diff(gaps)[:, 0]
        result.annotations.append(onsets, durations, "BAD_no_prediction")
        return result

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
            raise ValueError(
                "The model is unstable. Lower the order or use ridge='auto'."
            )
        check_duration("duration", n_times, sfreq, 32.0 * len(self.ch_names_))
        # The first samples, which remember the start from rest, are dropped.
        white = np.random.default_rng(rng).standard_normal(
            (n_times + 2000, len(process.cov))
        )
        x = process.run(white @ np.linalg.cholesky(process.cov).T)[-n_times:]
        return mne.io.RawArray(
            self._space.mixing @ x.T, self.info_.copy(), verbose=False
        )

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
            A small one means that the model leaves structure out.
        """
        series, order = self._series(inst), self.order_
        n_lags = (
            order + 15 if n_lags is None else check_int("n_lags", n_lags, order + 1)
        )
        if not series.count(order + n_lags):
            raise ValueError(f"The data are too short for n_lags={n_lags}: lower it.")
        segments = [x for x in series.segments(self._space.unmixing) if len(x) > order]
        residuals = [x[order:] - self._processes[0].predict(x) for x in segments]
        return _tests.portmanteau(residuals, order, n_lags)

    @logged
    def test_links(
        self,
        inst: Any,
        *,
        n_surrogates: int = 0,
        correction: str | None = "fdr",
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> Any:
        """Test each link for conditional Granger causality, at the fitted order.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data.
        n_surrogates : int
            0 refers the F statistic to its distribution. Otherwise it is compared
            with that of so many surrogates with independent channels, and no
            p-value is below ``1 / (n_surrogates + 1)``.
        correction : "fdr" | None
            Whether to adjust for the false discovery rate over all links.
        rng : int | numpy.random.Generator | None
            The seed or generator of the surrogates.
        n_jobs : int | None
            The number of jobs for the surrogates.

        Returns
        -------
        pvalues : mne_connectivity.Connectivity
            As ``[source, target]``, with 1 on the diagonal.
        """
        series, order = self._series(inst), self.order_
        self._require_full_rank("A test of links")
        check_option("correction", correction, ("fdr", None))
        check_size(
            "n_surrogates",
            check_int("n_surrogates", n_surrogates, 0),
            lambda k: k * (_GENERATOR_BYTES + len(self.ch_names_) ** 2),
            most=MAX_COUNT,
        )
        check_order(order, self.n_components_, series.count(order), 0, "Use more data.")
        # Sorted channels make the surrogates independent of their order.
        by_name = np.argsort(self.ch_names_)
        scaling = np.diag(np.diag(series.covariance) ** -0.5)[by_name]
        segments = [x for x in series.segments(scaling) if len(x) > order]
        observed, dof = _tests.link_statistics(segments, order, self.ridge_)
        pvalues = stats.f.sf(observed, order, dof)
        if n_surrogates:
            generators = np.random.default_rng(rng).spawn(n_surrogates)
            jobs = [
                (segments, order, self.ridge_, observed, generators[start : start + 25])
                for start in range(0, n_surrogates, 25)
            ]
            counts = sum(run_jobs(_tests.count_larger, jobs, n_jobs, "Surrogates"))
            pvalues = (counts + 1) / (n_surrogates + 1)
        back = np.ix_(*[by_name.argsort()] * 2)
        return make_container(
            _tests.adjust(pvalues[back], correction).T, self.ch_names_, "pvalue"
        )

    def plot_connectivity(
        self,
        method: str = "pdc",
        *,
        freqs: Any = None,
        picks: Any = None,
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
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. The diagonal has the power spectra.
        """
        freqs, values = self._measure(method, freqs)
        names = self.ch_names_[:8] if picks is None else pick_names(self.info_, picks)
        rows = channel_rows(self.ch_names_, names)
        values, power = (
            values[..., 0][np.ix_(rows, rows)],
            self._power(freqs)[1][rows, :, 0],
        )
        return _viz.plot_grid(freqs, values, power, names, method, show)

    def plot_order(self, *, show: bool = True) -> Figure:
        """Plot the criteria against the order.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        self._check_fitted()
        return _viz.plot_order(self.criteria_, self.order_, show)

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
    highest, size = len(sums.total) // n - 1, n * (order + 1)
    heads = [
        combine(series.read(start, min(start + highest, stop)), space.unmixing)
        for start, stop in series.spans
        if stop - start > order
    ]
    more = lag_sums(heads, order)
    gram, total = more.gram + sums.gram[:size, :size], more.total + sums.total[:size]
    return LagSums(gram, total, more.count + sums.count)
