"""The methods of MVAR that give p-values and intervals."""

from typing import Any

import numpy as np
from scipy import stats

from .._data.containers import make_container
from .._data.series import Series, combine
from .._utils.checks import check_int, check_option
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import logged
from .._utils.parallel import run_jobs
from . import _confounds, _links, _whiteness
from ._doubts import (
    ALPHA,
    warn_of_few_surrogates,
    warn_of_late_link,
    warn_of_noise,
    warn_of_response,
    warn_of_spread,
)
from ._noise import unit_mixing
from ._orders import check_order
from ._prediction import Predicting
from ._resampling import BATCH, Refit, bootstrap_bands
from ._sample import (
    Sample,
    distinct_sample,
    given_sample,
    piece_length,
    without_interference,
)
from ._space import Space

_GENERATOR_BYTES = 1500  # for the random generator of each surrogate


class Testing(Predicting):
    """One fitted process, with tests of its fit and of its links."""

    order: int | str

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
        pvalue = _whiteness.whiteness_pvalue(statistic, n, n_lags, absorbed, sums.count)
        # The lags that were tested may end before a delay does.
        if pvalue > ALPHA and not isinstance(self.order, str):
            warn_of_late_link(series, self._space, process)
        return statistic, pvalue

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
            found: spectral lines, drift, glitches, responses to stimuli, and the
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
        series, order, noisy = self._series(inst), self.order_, self.sensor_noise_.any()
        self._require_full_rank("A test of links")
        check_option("correction", correction, _links.CORRECTIONS)
        check_option("clean", clean, (False, True))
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
        if clean:
            sample = self._sample(series, True)
            sample = without_interference(sample, mixing, series.sfreq)
        else:
            sample = given_sample(series, self._space.unmixing, lags, self.ridge_)
        plain, dof = _links.link_statistics(sample, unmixing)
        if noisy:
            errors = [combine(e, mixing) for e in sample.errors()]
            observed = _links.noisy_statistics(sample, unmixing, order)
            observed /= _confounds.inflation(errors, lags)
            pvalues, null = stats.f.sf(observed, order, dof), "Wald"
        else:
            length = piece_length(series.sfreq)
            pvalues, null = _links.link_pvalues(sample, unmixing, length)
        if n_surrogates:
            seeds = np.random.default_rng(rng).integers(2**63, size=n_surrogates)
            generators = [np.random.default_rng(seed) for seed in seeds]
            jobs = [
                (sample, unmixing, plain, generators[start : start + BATCH])
                for start in range(0, n_surrogates, BATCH)
            ]
            counts = np.sum(
                run_jobs(_links.count_larger, jobs, n_jobs, "Surrogates"), 0
            )
            if null != "F":
                # Independent channels are never loud together, as real ones may be.
                counts = np.maximum(counts, np.floor(pvalues * n_surrogates))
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
            warn_of_response()
        if not isinstance(self.order, str):
            warn_of_late_link(series, self._space, self._predictor())
        back = np.ix_(*[by_name.argsort()] * 2)
        return make_container(
            _links.adjust(pvalues[back], correction).T,
            self.ch_names_,
            "pvalue",
            removed="; ".join(sample.removed),
            null=null,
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
        series = self._series(inst)
        freqs = self._check_bootstrap(
            freqs, level, n_resamples, series.count(self._n_lags)
        )
        sample, refit = self._sample(series), self._refit(method, freqs, self._space)
        generator = np.random.default_rng(rng)
        lower, upper = (
            make_container(bound.T, self.ch_names_, method, freqs)
            for bound in bootstrap_bands(
                sample, refit, level, n_resamples, generator, n_jobs
            )
        )
        return lower, upper
