"""What identified paths give: responses, systems, predictions and figures."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from scipy import signal

from .._data.containers import LABEL_BYTES, check_freqs, make_container
from .._data.whitening import (
    check_compensation,
    check_sfreq,
    fitted_rows,
)
from .._io.storage import SavedEstimator
from .._utils.checks import (
    check_average,
    check_finite,
    check_int,
    check_number,
    check_option,
    check_type,
)
from .._utils.figures import Figure
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import logged
from .._utils.parallel import run_jobs
from . import _trust, _viz
from ._correlations import Correlations
from ._noisy import realize, resampled_responses, unreduced
from ._realization import Innovations, balanced_truncation, radius
from ._reduction import Paths, reduce_paths
from ._sites import Sites, as_sites

N_ORDERS = 7  # that are compared
# A frequency response takes three complex matrices over the states.
RESPONSE_BYTES = 3 * 16


class IdentifiedPaths(SavedEstimator):
    """The results of an identification, from what its fit has stored."""

    ch_names_: list[str]
    order_: int
    sensor_noise_: np.ndarray
    singular_values_: np.ndarray
    _paths: Paths  # between the sites at unit variance
    _std: np.ndarray  # of the sites
    _correlations: Correlations
    _reduced: bool
    _sfreq: float
    _sites: Sites
    _names: list[str]  # of the channels
    _matrix: np.ndarray  # from those to the sites
    _compensation: int | None

    def _reduce(self, model: Innovations, noise: np.ndarray) -> Paths:
        if not self._reduced:
            return Paths(model, {})
        count, horizon = (
            int(self._correlations.counts.sum()),
            self._correlations.horizon,
        )
        return reduce_paths(model, count, horizon, noise)

    def _at(self, order: int | None) -> Paths:
        self._check_fitted()
        if order is None:
            return self._paths
        if check_int("order", order) > (most := len(self.singular_values_)):
            raise ValueError(
                f"order must be at most {most} here: fit again with {order}."
            )
        return self._reduce(
            *realize(self._correlations, order, bool(self.sensor_noise_.any()))
        )

    def _in_units(self, values: np.ndarray, noise: bool = False) -> np.ndarray:
        """Scale [source, target, ...] responses, and clear the diagonal if asked."""
        gains = self._std / self._std[:, None] - (not noise) * np.eye(len(self._std))
        return values * gains[..., None]

    def _freqs(self, freqs: Any, order: int) -> np.ndarray:
        each = RESPONSE_BYTES * (order**2 + len(self._std) ** 2)
        return check_freqs(freqs, self._sfreq, each)

    def _impulses(
        self, duration: float, order: int | None, noise: bool = False
    ) -> np.ndarray:
        model = self._at(order)
        n_times = round(check_number("duration", duration, 0) * self._sfreq) + 1
        check_size(
            "duration",
            n_times,
            lambda k: k * (3 * 8 * len(self._std) ** 2 + LABEL_BYTES),
            most=MAX_COUNT + 1,
            seconds=lambda k: (k - 1) / self._sfreq,
        )
        with np.errstate(all="ignore"):
            values = self._in_units(model.impulses(n_times), noise)
        if not np.isfinite(values).all():
            raise ValueError("A path is unstable and overflows: shorten the duration.")
        return values

    def transfer_function(
        self, *, freqs: Any = None, order: int | None = None, noise: bool = False
    ) -> Any:
        """Compute the frequency responses of the open-loop paths.

        Parameters
        ----------
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.
        order : int | None
            Another number of states than that of the fit.
        noise : bool
            Whether the diagonal holds each site's noise filter, or zero.

        Returns
        -------
        paths : mne_connectivity.SpectralConnectivity
            Complex, as ``[source, target, frequency]``.
        """
        model, freqs = self._at(order), self._freqs(freqs, order or self.order_)
        values = self._in_units(model.responses(freqs / self._sfreq), noise)
        return make_container(values, self.ch_names_, "transfer function", freqs)

    def impulse_response(
        self, *, duration: float = 0.1, order: int | None = None, noise: bool = False
    ) -> Any:
        """Compute the impulse responses of the open-loop paths.

        Parameters
        ----------
        duration : float
            The last lag, in seconds.
        order : int | None
            Another number of states than that of the fit.
        noise : bool
            Whether the diagonal holds each site's noise filter, or zero.

        Returns
        -------
        paths : mne_connectivity.TemporalConnectivity
            The weight of each lag from 0, as ``[source, target, lag]``.
        """
        values = self._impulses(duration, order, noise)
        times = np.arange(values.shape[2]) / self._sfreq
        return make_container(values, self.ch_names_, "impulse response", times=times)

    def get_system(self, source: str, target: str, *, tol: float = 0.01) -> Any:
        """Get one path as a system, reduced by balanced truncation.

        Parameters
        ----------
        source, target : str
            The sites. The same one twice gives its noise filter.
        tol : float
            The most that the response may change, relative to its peak. An unstable
            path is never reduced.

        Returns
        -------
        system : scipy.signal.StateSpace
            The discrete system.
        """
        model = self._at(None)
        for name, site in dict(source=source, target=target).items():
            check_option(name, site, self.ch_names_)
        j, i = self.ch_names_.index(source), self.ch_names_.index(target)
        A, B, C = model.matrices(j, i)
        if check_number("tol", tol, 0, 1) and radius(A) < 1 and C.any():
            A, B, C = balanced_truncation(A, B, C, tol)
        C = C * self._std[i] / self._std[j]
        return signal.StateSpace(A, B, C, [[float(i == j)]], dt=1 / self._sfreq)

    @logged
    def confidence_bands(
        self,
        *,
        freqs: Any = None,
        level: float = 0.95,
        n_resamples: int = 200,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> Any:
        """Compute the uncertainty of the paths, by a bootstrap over blocks of time.

        Parameters
        ----------
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.
        level : float
            The confidence level at each frequency.
        n_resamples : int
            The number of resamples.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        n_jobs : int | None
            The number of jobs.

        Returns
        -------
        radius : mne_connectivity.SpectralConnectivity
            The radius of the region around each complex value of
            :meth:`transfer_function`. The gain is within that value's modulus plus or
            minus this. It is that of the paths before reduction, so it errs on the
            wide side, but it takes the order and the separation as known.
        """
        paths, freqs = self._at(None), self._freqs(freqs, self.order_)
        fitted = self._correlations, paths, self.sensor_noise_ / self._std**2
        check_number("level", level, 0, 1, strict=True)
        n_parts, cycles = len(self._correlations.counts), freqs / self._sfreq
        check_size(
            "n_resamples",
            check_int("n_resamples", n_resamples, 2),
            lambda k: k * (3 * 16 * len(self._std) ** 2 * len(freqs) + 8 * n_parts),
            most=MAX_COUNT,
            remedy="Or ask for fewer freqs.",
        )
        shares = np.full(n_parts, 1 / n_parts)
        weights = np.random.default_rng(rng).multinomial(n_parts, shares, n_resamples)
        jobs = [
            (*fitted, cycles, weights[start : start + 25])
            for start in range(0, n_resamples, 25)
        ]
        drawn = np.concatenate(run_jobs(resampled_responses, jobs, n_jobs, "Bootstrap"))
        values = np.quantile(
            abs(drawn - unreduced(*fitted).responses(cycles)), level, axis=0
        )
        return make_container(
            self._in_units(values), self.ch_names_, "confidence", freqs
        )

    def get_signals(self, inst: Any) -> Any:
        """Get the signals of the sites, remixed and combined as in the fit.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.Evoked
            The data at the sensors.

        Returns
        -------
        signals : mne.io.Raw | mne.Epochs | mne.Evoked
            One channel for each site. The response is not subtracted.
        """
        self._check_fitted()
        kinds = mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked
        check_type("inst", inst, kinds, "Raw, Epochs or Evoked")
        own = {name for members in self._sites.values() for name in members}
        fitted_rows(inst.info, [name for name in self._names if name not in own])
        if self._compensation is not None:
            check_compensation(inst.info, self._names, self._compensation)
        return as_sites(inst, self._sites, self._names, self._matrix)

    def _predictions(self, evoked: mne.Evoked) -> tuple[np.ndarray, np.ndarray]:
        """Get the sites' averages, and each as [source, target, time] predicts it."""
        self._check_fitted()
        check_type("evoked", evoked, mne.Evoked, "an Evoked")
        check_average(evoked)
        check_sfreq(evoked.info, self._sfreq)
        ready = evoked.ch_names == self.ch_names_ != self._names
        data = evoked.data if ready else self.get_signals(evoked).data
        check_finite(data, self.ch_names_)
        if not data.any(axis=1).all():
            raise ValueError(
                "The average is zero at a site, so no error can be relative to it."
            )
        impulses = self._impulses(np.ptp(evoked.times), None)
        return data, signal.fftconvolve(impulses, data[:, None], axes=2)[
            ..., : data.shape[1]
        ]

    def prediction_error(self, evoked: mne.Evoked) -> np.ndarray:
        """Compute how badly one site's average predicts another's through their path.

        Parameters
        ----------
        evoked : mne.Evoked
            The baseline-corrected average, at the sensors.

        Returns
        -------
        errors : ndarray, shape (n_sites, n_sites)
            The squared error over the squared target, as ``[source, target]``: 0 is
            perfect, and 1 no better than no path. The diagonal is 0.
        """
        data, predicted = self._predictions(evoked)
        errors = np.sum((data - predicted) ** 2, axis=2) / np.sum(data**2, axis=1)
        return errors * (1 - np.eye(len(data)))

    def _orders(self, orders: Sequence[int] | None) -> Sequence[int | None]:
        """List the orders to draw, where None is the fit itself."""
        self._check_fitted()
        if orders is not None:
            return list(orders)
        last = min(self.order_ + N_ORDERS, len(self.singular_values_) + 1)
        return [
            None,
            *(() if self.sensor_noise_.any() else range(self.order_ + 1, last)),
        ]

    def plot_bode(
        self,
        *,
        freqs: Any = None,
        orders: Sequence[int] | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot the gain and phase of the paths, overlaid across orders.

        Parameters
        ----------
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.
        orders : sequence of int | None
            The orders. None is that of the fit and, without sensor noise, the next six.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure, with the six strongest paths at most. The first order is bold.
        """
        drawn = self._orders(orders)
        freqs = self._freqs(freqs, max(k or self.order_ for k in drawn))
        values = [
            self._in_units(self._at(k).responses(freqs / self._sfreq)) for k in drawn
        ]
        return _viz.plot_bode(freqs, np.array(values), self._strongest(), show)

    def plot_impulse_response(
        self,
        *,
        duration: float = 0.1,
        orders: Sequence[int] | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot the impulse responses of the paths, overlaid across orders.

        Parameters
        ----------
        duration : float
            The last lag, in seconds.
        orders : sequence of int | None
            The orders. None is that of the fit and, without sensor noise, the next six.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure, with the six strongest paths at most. The first order is bold.
        """
        values = np.array([self._impulses(duration, k) for k in self._orders(orders)])
        times = np.arange(values.shape[-1]) / self._sfreq
        return _viz.plot_impulses(times, values, self._strongest(), show)

    def plot_prediction(self, evoked: mne.Evoked, *, show: bool = True) -> Figure:
        """Plot each site's average against its prediction from another's.

        Parameters
        ----------
        evoked : mne.Evoked
            As in :meth:`prediction_error`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure, with the six strongest paths at most.
        """
        data, predicted = self._predictions(evoked)
        errors = self.prediction_error(evoked)
        kinds = dict(zip(evoked.ch_names, evoked.get_channel_types(), strict=True))
        # The average may be at the sensors, or already at the sites.
        types = [kinds.get(site) or kinds[own[0]] for site, own in self._sites.items()]
        return _viz.plot_predictions(
            evoked.times, data, predicted, errors, types, self._strongest(), show
        )

    def plot_singular_values(self, *, show: bool = True) -> Figure:
        """Plot the singular values of the Hankel matrix, and the order.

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
        return _viz.plot_singular_values(self.singular_values_, self.order_, show)

    def _strongest(self) -> dict[str, tuple[int, int]]:
        sizes, names = (
            _trust.path_sizes(_trust.paths(self._paths.model)),
            self.ch_names_,
        )
        links = sorted(
            np.argwhere(1 - np.eye(len(sizes))).tolist(), key=lambda k: -sizes[*k]
        )
        return {f"{names[j]} → {names[i]}": (j, i) for j, i in sorted(links[:6])}
