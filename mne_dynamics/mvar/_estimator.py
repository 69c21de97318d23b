"""What the static and the sliding model share: reading data, and measures."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._ar.autoregression import Process
from .._data.containers import check_freqs, make_container
from .._data.picks import pick_names, signal_types
from .._data.series import (
    Series,
    are_joined_trials,
    as_instance,
    signal_names,
    warn_of_units,
)
from .._data.whitening import (
    channel_rows,
    check_same_compensation,
    check_sfreq,
    fitted_rows,
)
from .._io.storage import SavedEstimator
from .._stats.resampling import Bootstrap
from .._utils.checks import check_int, check_number, check_option
from .._utils.figures import Figure
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import progress, warn
from . import _diagnostics, _measures, _viz
from ._bootstrap import N_PARTS, Refit, bootstrap_band
from ._links import CORRECTIONS
from ._nuisance import distinct_sample, without_interference
from ._orders import check_order
from ._sample import Sample, load_sample
from ._space import Space, make_space

Split = Callable[[Sample], list[Sample]]  # into the sample of each process
_STRONGEST = 16  # components searched for a response, which bounds the cost of that


class Autoregressive(SavedEstimator):
    """The base of estimators that hold one or more processes in one space."""

    picks: Any
    n_components: int | None
    ridge: float | str
    subtract_evoked: bool
    reject_by_annotation: bool
    criteria_: Any
    _processes: list[Process]
    _n_lags: int  # that a prediction uses: more than the order, under sensor noise
    _tmin: float  # of the fitted data, which arrays take on

    def _open(self, inst: Any) -> tuple[Series, Space]:
        """Check the settings and the data, and find the components."""
        if self.n_components is not None:
            check_int("n_components", self.n_components)
        if self.ridge != "auto":
            check_number("ridge", self.ridge, 0)
        names = signal_names(inst.info, self.picks)
        series = Series(inst, names, self.reject_by_annotation, self.subtract_evoked)
        if self.n_components is None:
            series.check_distinct()
        _diagnostics.warn_if_low_passed(series)
        space = make_space(series.covariance, series.types, self.n_components)
        if not space.is_full:
            series.warn_if_dwarfed()
        _diagnostics.warn_of_sources(series, self.n_components is None)
        return series, space

    def _series(self, inst: Any) -> Series:
        """Open data that have the fitted channels."""
        self._check_fitted()
        if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
            inst = as_instance(inst, self.info_["sfreq"], self._all_names, self._tmin)
        inst = as_instance(inst)
        check_sfreq(inst.info, self.info_["sfreq"])
        check_same_compensation(inst.info, self.info_)
        # As in a fit, a channel that is picked by name is taken even if it is bad.
        taken = [*self.info_["bads"], *np.ravel(self.picks).tolist()]
        fitted_rows(inst.info, [name for name in self.ch_names_ if name not in taken])
        trials = isinstance(inst, mne.BaseEpochs) or are_joined_trials(inst)
        evoked = self.subtract_evoked and trials
        series = Series(inst, self.ch_names_, self.reject_by_annotation, evoked)
        if series.count(lags := self._n_lags) < 2:
            raise ValueError(f"The data are too short for {lags} lags: use more.")
        return series

    def _keep(self, series: Series, space: Space, lags: int, ridge: float) -> None:
        """Store what both models have, and whether the trials hold a response."""
        info, had_response = series.inst.info, False
        if series.n_trials > 1 and not series.subtracted:
            unmixing, mixing = space.unmixing[:_STRONGEST], space.mixing[:, :_STRONGEST]
            strongest = replace(space, unmixing=unmixing, mixing=mixing)
            sample = load_sample(series, strongest, lags, ridge)
            had_response = distinct_sample(sample, series).had_response
        rows = channel_rows(info["ch_names"], series.names)
        self.info_ = mne.pick_info(info, rows, verbose=False)
        self._all_names, self._had_response = list(info["ch_names"]), had_response
        self.ch_names_, self.ridge_ = series.names, ridge
        self._space, self._n_lags = space, lags

    def _complete(self) -> None:
        self.order_, self.n_components_ = self._processes[0].coefs.shape[:2]

    def _wrap(self, method: str, freqs: np.ndarray, values: np.ndarray) -> Any:
        """Put [source, target, frequency, process] values in a container."""
        times = getattr(self, "times_", None)
        values = values[..., 0] if times is None else values
        return make_container(values, self.ch_names_, method, freqs, times)

    def _load(self, series: Series) -> Sample:
        return load_sample(series, self._space, self._n_lags, self.ridge_)

    def _require_full_rank(self, what: str) -> None:
        if not self._space.is_full:
            raise ValueError(
                f"{what} conditions on all other channels, which has no meaning for "
                f"{len(self.ch_names_)} channels of rank {self.n_components_}. Pick at "
                "most that many channels, or use 'coh', 'pdc' or 'dtf'."
            )

    def _check_test(self, clean: bool, correction: str | None, reverse: bool) -> None:
        self._require_full_rank("A test of links")
        check_option("correction", correction, CORRECTIONS)
        check_option("clean", clean, (False, True))
        check_option("time_reversed", reverse, (False, True))

    def _warn_if_unstable(self) -> None:
        if count := sum(not process.is_stable() for process in self._processes):
            warn(
                f"{count} of {len(self._processes)} model(s) are unstable, so their "
                "spectra describe no steady process. Remove drifts, lower the order, "
                "or use ridge='auto'."
            )

    def _warn_of_model(self) -> None:
        self._warn_if_unstable()
        _diagnostics.warn_of_response(self._had_response)

    def _check_method(self, method: str) -> None:
        self._check_fitted()
        check_option("method", method, _measures.MEASURES)
        if method in _measures.NEED_FULL_RANK:
            self._require_full_rank(repr(method))
        if method in _measures.OF_SIZES:
            sizes = np.linalg.norm(self._space.mixing, axis=1)
            harm = f"That inflates {method!r} into the larger one. Use 'gpdc' or 'gc'."
            warn_of_units(sizes, signal_types(self.info_), self.ch_names_, harm)
        if method in _measures.OF_LEAST_NORM and not self._space.is_full:
            warn(
                f"The {len(self.ch_names_)} channels have rank {self.n_components_}, "
                f"as after an average reference, SSS or ICA. So {method!r} describes "
                "one of many equivalent models, and spreads each link over the "
                "channels that share its components. Model fewer channels or sources."
            )

    def _measure(self, method: str, freqs: Any) -> tuple[np.ndarray, np.ndarray]:
        """Get frequencies, and values as [source, target, frequency, process]."""
        self._check_method(method)
        sfreq, n = self.info_["sfreq"], len(self.ch_names_)
        # The result and its container, the work on one process, and its lags.
        each = (32 if method == "csd" else 16) * n**2 * (len(self._processes) + 0.5)
        each += 48 * self.order_ ** (2 if method == "gc" else 1)
        freqs = check_freqs(freqs, sfreq, each)
        self._warn_of_model()
        shape = n, n, len(freqs), len(self._processes)
        values = np.empty(shape, complex if method == "csd" else float)
        where = self._space, freqs / sfreq, sfreq
        for index, process in enumerate(progress(self._processes, method)):
            values[..., index] = _measures.measure(method, process, *where).T
        return freqs, values

    def _bands(
        self, whole: Sample, split: Split, method: str, freqs: Any, bootstrap: Bootstrap
    ) -> tuple[Any, Any]:
        """Get the lower and the upper bound of a measure.

        Where the data have line noise or drift, a band spans those with and without.
        """
        n, sfreq, order = len(self.ch_names_), self.info_["sfreq"], self.order_
        freqs = check_freqs(freqs, sfreq, 96 * (n**2 * len(self._processes) + order**2))
        each, count = 64.0 * n**2 * len(freqs) + 16 * N_PARTS, bootstrap.n_resamples
        limits: Any = dict(most=MAX_COUNT, remedy="Or ask for fewer freqs.")
        check_size("n_resamples", count, lambda k: k * each, **limits)
        self._warn_of_model()
        variants = [split(whole)]
        # A resample holds only 63% of the samples.
        half = min(sample.count() for sample in variants[0]) // 2
        remedy = "A bootstrap needs twice that: use more data."
        check_order(self._n_lags, self.n_components_, half, self.ridge_, remedy)
        if len((cleaned := without_interference(whole)).lines):
            variants.append([sample.regressed() for sample in split(cleaned)])
        refit = self._refit(method, freqs)
        bands = [
            [bootstrap_band(x, refit, bootstrap) for x in progress(samples, "Windows")]
            for samples in variants
        ]
        lower, upper = np.min(bands, axis=0)[:, 0], np.max(bands, axis=0)[:, 1]
        return self._wrap(method, freqs, lower.T), self._wrap(method, freqs, upper.T)

    def _refit(self, method: str, freqs: np.ndarray) -> Refit:
        noisy, sfreq = self.order_ * (self._n_lags > self.order_), self.info_["sfreq"]
        return Refit(self._space, self.ridge_, noisy, method, freqs, sfreq)

    def _is_own(self, result: Any, method: str) -> bool:
        """Tell whether a container has this method, and the channels and windows."""
        times = getattr(result, "times", ()), getattr(self, "times_", ())
        alike = getattr(result, "method", None) == method and np.array_equal(*times)
        return alike and list(result.names) == self.ch_names_

    def _grid(self, method: str, freqs: Any, picks: Any, bands: Any) -> _viz.Grid:
        """Gather what plot_connectivity draws."""
        self._check_fitted()
        if bands is not None:
            pair = isinstance(bands, tuple | list) and len(bands) == 2
            own = pair and all(self._is_own(each, method) for each in bands)
            if not own or not (freqs is None or np.array_equal(bands[0].freqs, freqs)):
                raise ValueError(
                    f"bands must be the two results of confidence_bands for {method!r}"
                    ", with the channels and windows of this model and the same freqs."
                )
        freqs, values = self._measure(method, bands[0].freqs if bands else freqs)
        names = self.ch_names_[:8] if picks is None else pick_names(self.info_, picks)
        rows = channel_rows(self.ch_names_, names)
        links, power = np.ix_(rows, rows), self._power(freqs)[1][rows]
        values = abs(values[links]) if method == "csd" else values[links]
        bounds = [each.get_data("dense")[links] for each in bands or ()]
        return _viz.Grid(
            method, names, freqs, values, power, bounds, len(self.ch_names_)
        )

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
        if self.criteria_ is None:
            raise ValueError("No orders were compared. Fit with order='bic'.")
        return _viz.plot_order(self.criteria_, self.order_, show)

    def _power(self, freqs: Any) -> tuple[np.ndarray, np.ndarray]:
        """Get frequencies, and densities as [channel, frequency, process]."""
        self._check_fitted()
        sfreq = self.info_["sfreq"]
        each = 32 * len(self.ch_names_) * len(self._processes)
        freqs = check_freqs(freqs, sfreq, each + 48 * self.order_)
        self._warn_if_unstable()
        where = self._space, freqs / sfreq, sfreq
        spectra = [_measures.power_spectra(each, *where) for each in self._processes]
        return freqs, np.stack(spectra, axis=2)
