"""The methods of MVAR that give p-values and intervals."""

from typing import Any

import numpy as np
from scipy import stats

from .._data.containers import check_freqs, make_container
from .._data.series import Series, combine
from .._utils.checks import check_int, check_number, check_option
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import logged, warn
from .._utils.parallel import run_jobs
from . import _confounds, _links, _whiteness
from ._doubts import (
    warn_of_few_surrogates,
    warn_of_late_link,
    warn_of_noise,
    warn_of_spread,
)
from ._noise import unit_mixing
from ._orders import check_order
from ._parts import PartSums
from ._prediction import Predicting
from ._resampling import Refit, bootstrap, interval
from ._sample import Sample, distinct_sample, steady_sample
from ._space import Space

BATCH = 25  # resamples in a job
_GENERATOR_BYTES = 1500  # for the random generator of each surrogate
_N_PARTS = 200  # into which the bootstrap cuts the data, unless trials are more
_LEAST_PARTS = 10


class Testing(Predicting):
    """One fitted process, with tests of its fit and of its links."""

    order: int | str
    ridge_: float

    def _refit(self, method: str, freqs: np.ndarray, space: Space) -> Refit:
        order = self.order_ if self.sensor_noise_.any() else None
        return Refit(space, self.ridge_, order, method, freqs, self.info_["sfreq"])

    def _sample(self, series: Series, remove_response: bool = False) -> Sample:
        lags, unmixing = self._n_lags, self._space.unmixing
        return distinct_sample(series, unmixing, lags, self.ridge_, remove_response)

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
        series, order, n = self._series(inst), self.order_, self.n_components_
        n_lags = (
            order + 15 if n_lags is None else check_int("n_lags", n_lags, order + 1)
        )
        if not series.count(self._n_lags + n_lags):
            raise ValueError(f"The data are too short for n_lags={n_lags}: lower it.")
        sample, process = self._sample(series), self._predictor()
        residuals = [x[sample.order :] - process.predict(x) for x in sample.blocks]
        statistic = _whiteness.portmanteau(residuals, n_lags) * sample.share
        sums, counts = sample.sums()[0], _whiteness.lag_counts(residuals, n_lags)
        if self.sensor_noise_.any():
            absorbed = np.ones(n * order)
        else:
            past = sums.centered()[n:, n:] / sums.count + self.ridge_ * np.eye(
                n * order
            )
            absorbed = _whiteness.absorbed_shares(process, past, counts)
        return statistic, _whiteness.whiteness_pvalue(
            statistic, n, n_lags, absorbed, sums.count
        )

    @logged
    def test_links(
        self,
        inst: Any,
        *,
        n_surrogates: int = 0,
        correction: str | None = "fdr",
        time_reversed: bool = False,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> Any:
        """Test each link for conditional Granger causality, at the fitted order.

        Mains hum and other spectral lines, drift, an evoked response, overlapping
        epochs and a changing variance would all pass for links. Each is looked for,
        and allowed for where it is found. Field spread and sensor noise are warned of.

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
            As ``[source, target]``, with 1 on the diagonal.
        """
        series, order, noisy = self._series(inst), self.order_, self.sensor_noise_.any()
        self._require_full_rank("A test of links")
        check_option("correction", correction, ("fdr", None))
        check_option("time_reversed", time_reversed, (False, True))
        check_size(
            "n_surrogates",
            check_int("n_surrogates", n_surrogates, 0),
            lambda k: k * (_GENERATOR_BYTES + len(self.ch_names_) ** 2),
            most=MAX_COUNT,
        )
        if n_surrogates and noisy:
            raise ValueError(
                "With sensor noise, links have no surrogates: leave n_surrogates at 0."
            )
        lags = self._n_lags
        check_order(lags, self.n_components_, series.count(lags), 0, "Use more data.")
        # Sorted channels make the surrogates independent of their order.
        by_name = np.argsort(self.ch_names_)
        names, mixing = sorted(self.ch_names_), unit_mixing(self._space)[by_name]
        unmixing = np.linalg.inv(mixing)
        sample = steady_sample(self._sample(series, True), mixing, series.sfreq)
        errors = [combine(e, mixing) for e in sample.errors()]
        plain, dof = _links.link_statistics(sample, unmixing)
        observed = plain
        if noisy:
            observed = _links.noisy_statistics(sample, unmixing, order)
            observed /= _confounds.inflation(errors, lags)
        elif _confounds.has_heavy_tails(errors):
            observed = _links.robust_statistics(sample, unmixing, dof)
        pvalues = stats.f.sf(observed, order, dof)
        if n_surrogates:
            seeds = np.random.default_rng(rng).integers(2**63, size=n_surrogates)
            generators = [np.random.default_rng(seed) for seed in seeds]
            jobs = [
                (sample, unmixing, observed, generators[start : start + BATCH])
                for start in range(0, n_surrogates, BATCH)
            ]
            counts = np.sum(
                run_jobs(_links.count_larger, jobs, n_jobs, "Surrogates"), 0
            )
            pvalues = (counts + 1) / (n_surrogates + 1)
            warn_of_few_surrogates(pvalues, n_surrogates, correction)
        if time_reversed:
            pvalues = np.maximum(pvalues, _links.reversal_pvalues(sample, unmixing))
        elif noisy or not warn_of_noise(pvalues, sample, unmixing, names):
            backward = _links.link_statistics(sample, unmixing, backward=True)[0]
            cov = mixing @ self._processes[0].cov @ mixing.T
            # Sensor noise hides the innovations, as fewer samples would.
            seen = np.diag(cov) / np.diag(mixing @ self._predictor().cov @ mixing.T)
            counts = dof * np.outer(seen, seen)
            warn_of_spread(pvalues, backward / plain.clip(1e-12), cov, counts, names)
        if sample.had_response:
            warn(
                "The epochs hold an evoked response, which would pass for links. This "
                "test leaves it out, but the model's measures do not: fit with "
                "subtract_evoked=True."
            )
        if not isinstance(self.order, str):
            warn_of_late_link(series, self._space, self._predictor(), lags, "the order")
        back = np.ix_(*[by_name.argsort()] * 2)
        return make_container(
            _links.adjust(pvalues[back], correction).T, self.ch_names_, "pvalue"
        )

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
        """
        self._check_method(method)
        series, n = self._series(inst), len(self.ch_names_)
        if check_number("level", level, 0, 1, strict=True) == 1:
            raise ValueError("level must be below 1, such as 0.95.")
        freqs = check_freqs(freqs, series.sfreq, 48 * (n**2 + self.order_**2))
        check_size(
            "n_resamples",
            check_int("n_resamples", n_resamples, round(1 / (1 - level))),
            lambda k: k * (64.0 * n**2 * len(freqs) + 16 * _N_PARTS),
            most=MAX_COUNT,
            remedy="Or ask for fewer freqs.",
        )
        self._warn_if_unstable()
        lags = self._n_lags
        # A resample holds only 63% of the samples.
        check_order(
            lags,
            self.n_components_,
            series.count(lags) // 2,
            self.ridge_,
            "A bootstrap needs twice that: use more data.",
        )
        sample = self._sample(series)
        sample = sample.cut(max(series.count(lags) // _N_PARTS, 2 * lags))
        parts = PartSums(sample.blocks, lags)
        if (size := len(parts.counts)) < _LEAST_PARTS:
            raise ValueError(
                f"The data are too short for a bootstrap at order {lags}: they make "
                f"{size} parts of the {_LEAST_PARTS} needed. Use more data."
            )
        refit = self._refit(method, freqs, self._space)
        draws = np.random.default_rng(rng).integers(size, size=(n_resamples, size))
        jobs = [
            (refit, parts, draws[k : k + BATCH]) for k in range(0, n_resamples, BATCH)
        ]
        value = refit(parts.sums(np.arange(size)), phased=True)
        deviations = (
            np.concatenate(run_jobs(bootstrap, jobs, n_jobs, "Bootstrap")) - value
        )
        # Few parts understate a variance, and leave it uncertain as in Student's t.
        tail = (1 + level) / 2
        deviations *= np.sqrt(size / (size - 1) / sample.share)
        deviations *= stats.t.ppf(tail, size - 1) / stats.norm.ppf(tail)
        lower, upper = (
            make_container(bound.T, self.ch_names_, method, freqs)
            for bound in interval(method, value, deviations, level)
        )
        return lower, upper
