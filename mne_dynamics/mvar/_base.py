"""What the static and the sliding model share: reading data, and measures."""

from typing import Any

import mne
import numpy as np
from scipy.signal import welch

from .._ar.autoregression import Process, Regression
from .._ar.lags import LagSums, lag_sums
from .._data.containers import check_freqs
from .._data.series import (
    Series,
    are_joined_trials,
    as_instance,
    combine,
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
from .._utils.checks import check_int, check_number, check_option
from .._utils.figures import Figure
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import progress, warn
from . import _viz
from ._doubts import warn_of_late_link, warn_of_response
from ._measures import (
    MEASURES,
    NEED_FULL_RANK,
    OF_LEAST_NORM,
    OF_SIZES,
    measure,
    power_spectra,
)
from ._orders import check_order
from ._resampling import N_PARTS
from ._space import Space, make_space


class Autoregressive(SavedEstimator):
    """The base of estimators that hold one or more processes in one space."""

    picks: Any
    n_components: int | None
    ridge: float | str
    subtract_evoked: bool
    reject_by_annotation: bool
    order_: int
    n_components_: int
    criteria_: Any
    ch_names_: list[str]
    info_: mne.Info
    _space: Space
    _processes: list[Process]
    _n_lags: int  # that a prediction uses: more than the order, under sensor noise
    _tmin: float  # of the fitted data, which arrays take on
    _had_response: bool  # whether the fitted trials had an average in common
    ridge_: float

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
        _warn_if_low_passed(series)
        space = make_space(series.covariance, series.types, self.n_components)
        if not space.is_full:
            series.warn_if_dwarfed()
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
        if series.count(self._n_lags) < 2:
            raise ValueError(
                f"The data are too short for {self._n_lags} lags: use more."
            )
        return series

    def _keep(self, series: Series, space: Space, processes: list[Process]) -> None:
        info = series.inst.info
        self.info_ = mne.pick_info(
            info, channel_rows(info["ch_names"], series.names), verbose=False
        )
        self._all_names = list(info["ch_names"])
        self._space, self._processes = space, processes
        self.n_components_, self.ch_names_ = len(space.unmixing), series.names
        self.order_ = len(processes[0].coefs)

    def _require_full_rank(self, what: str) -> None:
        if not self._space.is_full:
            raise ValueError(
                f"{what} conditions on all other channels, which has no meaning for "
                f"{len(self.ch_names_)} channels of rank {self.n_components_}. Pick at "
                "most that many channels, or use 'coh', 'pdc' or 'dtf'."
            )

    def _warn_if_unstable(self) -> None:
        if count := sum(not process.is_stable() for process in self._processes):
            warn(
                f"{count} of {len(self._processes)} model(s) are unstable, so their "
                "spectra describe no steady process. Remove drifts, lower the order, "
                "or use ridge='auto'."
            )

    def _warn_if_evoked(self) -> None:
        if self._had_response:
            warn_of_response()

    def _check_method(self, method: str) -> None:
        self._check_fitted()
        check_option("method", method, MEASURES)
        if method in NEED_FULL_RANK:
            self._require_full_rank(repr(method))
        if method in OF_SIZES:
            warn_of_units(
                np.linalg.norm(self._space.mixing, axis=1),
                self.info_.get_channel_types(),
                self.ch_names_,
                f"That inflates {method!r} into the larger one. Use 'gpdc' or 'gc'.",
            )
        if method in OF_LEAST_NORM and not self._space.is_full:
            warn(
                f"The {len(self.ch_names_)} channels have rank {self.n_components_}, "
                f"as after an average reference, SSS or ICA. So {method!r} describes "
                "one of many equivalent models, and spreads each link over the "
                "channels that share its components. Model sources instead, as with "
                "MVARICA, or pick fewer channels."
            )

    def _measure(self, method: str, freqs: Any) -> tuple[np.ndarray, np.ndarray]:
        """Get frequencies, and values as [source, target, frequency, process]."""
        self._check_method(method)
        sfreq, n = self.info_["sfreq"], len(self.ch_names_)
        order = len(self._processes[0].coefs)
        # The result and its container, the work on one process, and its lags.
        each = (32 if method == "csd" else 16) * n**2 * (len(self._processes) + 0.5)
        each += 48 * order ** (2 if method == "gc" else 1)
        freqs = check_freqs(freqs, sfreq, each)
        self._warn_if_unstable()
        self._warn_if_evoked()
        shape = n, n, len(freqs), len(self._processes)
        values = np.empty(shape, complex if method == "csd" else float)
        for index, process in enumerate(progress(self._processes, method)):
            values[..., index] = measure(
                method, process, self._space, freqs / sfreq, sfreq
            ).T
        return freqs, values

    def _check_bootstrap(
        self, freqs: Any, level: float, n_resamples: int, count: int
    ) -> np.ndarray:
        """Check the options for models of ``count`` samples; give the frequencies."""
        if check_number("level", level, 0, 1, strict=True) == 1:
            raise ValueError("level must be below 1, such as 0.95.")
        n, sfreq = len(self.ch_names_), self.info_["sfreq"]
        each = 48 * (n**2 * len(self._processes) + self.order_**2)
        freqs = check_freqs(freqs, sfreq, each)
        check_size(
            "n_resamples",
            check_int("n_resamples", n_resamples, round(1 / (1 - level))),
            lambda k: k * (64.0 * n**2 * len(freqs) + 16 * N_PARTS),
            most=MAX_COUNT,
            remedy="Or ask for fewer freqs.",
        )
        self._warn_if_unstable()
        self._warn_if_evoked()
        # A resample holds only 63% of the samples.
        remedy = "A bootstrap needs twice that: use more data."
        check_order(self._n_lags, self.n_components_, count // 2, self.ridge_, remedy)
        return freqs

    def _check_bands(self, bands: Any, method: str, freqs: Any) -> np.ndarray:
        """Require bands of this measure and these channels; give their frequencies."""
        pair = isinstance(bands, tuple | list) and len(bands) == 2
        if not pair or not all(
            getattr(each, "method", None) == method
            and list(each.names) == self.ch_names_
            and (freqs is None or np.array_equal(each.freqs, freqs))
            for each in bands
        ):
            raise ValueError(
                f"bands must be the two results of confidence_bands for {method!r}, "
                "with the channels of this model and the same freqs."
            )
        return np.array(bands[0].freqs)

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
        freqs = check_freqs(freqs, sfreq, each + 48 * len(self._processes[0].coefs))
        self._warn_if_unstable()
        spectra = [
            power_spectra(p, self._space, freqs / sfreq, sfreq) for p in self._processes
        ]
        return freqs, np.stack(spectra, axis=2)


def warn_rescued() -> None:
    """Tell that the normal equations needed a ridge."""
    warn(
        "The data are almost perfectly predictable, so a tiny ridge was added. This "
        "comes of low-pass filtering or of pure sinusoids: resample to about 2.5 times "
        "the filter's edge, or lower the order."
    )


def _warn_if_low_passed(series: Series) -> None:
    edge, sfreq = series.inst.info["lowpass"], series.sfreq
    if edge >= sfreq / 5:
        start, stop = max(series.spans, key=lambda span: span[1] - span[0])
        if stop - start < 128:
            return
        block = series.read(start, min(stop, start + 2048))[:, :8, :32]
        power = welch(block, window="blackman", nperseg=128, axis=0)[1].mean(axis=1)
        if not np.all(
            np.median(power[42:], axis=0) < 1e-5 * np.median(power[2:8], axis=0)
        ):
            return
    advice = f"{2.5 * edge:g} Hz" if edge < sfreq / 5 else "2.5 times the filter's edge"
    warn(
        f"The data are low-passed far below the Nyquist frequency of {sfreq / 2:g} "
        "Hz, so the model will mostly describe the filter. Resample to about "
        f"{advice}, or fit unfiltered data."
    )


def series_sums(series: Series, space: Space, order: int) -> LagSums:
    """Sum the lagged products of the components, in one pass over the data."""
    blocks = (combine(block, space.unmixing) for block in series.blocks(order))
    return lag_sums(progress(blocks, "Lag products", series.n_blocks(order)), order)


def check_reach(
    series: Series, space: Space, order: int, ridge: float, tried: int = 0
) -> None:
    """Warn of a link that is too late for one model of all the data."""
    whole = Regression(series_sums(series, space, order), len(space.unmixing), ridge)
    warn_of_late_link(series, space, whole.process(), tried)
