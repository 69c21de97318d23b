"""The methods of BlindIdentification that draw its results."""

from collections.abc import Callable, Sequence
from typing import Any

import mne
import numpy as np

from .._io.storage import SavedEstimator
from .._utils.figures import Figure
from . import _trust, _viz
from ._reduction import Paths

N_ORDERS = 7  # that are compared


class Plotted(SavedEstimator):
    """The figures of identified paths, from what a subclass computes."""

    ch_names_: list[str]
    order_: int
    sensor_noise_: np.ndarray
    singular_values_: np.ndarray
    prediction_error: Callable[..., np.ndarray]
    _at: Callable[..., Paths]
    _freqs: Callable[..., np.ndarray]
    _impulses: Callable[..., np.ndarray]
    _in_units: Callable[..., np.ndarray]
    _predictions: Callable[..., tuple[np.ndarray, np.ndarray]]
    _paths: Paths
    _sfreq: float
    _sites: dict[str, list[str]]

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
