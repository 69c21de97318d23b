"""Transfer functions between sites, from their ongoing activity."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import mne
import numpy as np
from scipy import signal

from .._data.containers import LABEL_BYTES, check_freqs, make_container
from .._data.segments import Segments
from .._data.series import as_instance
from .._data.whitening import (
    check_compensation,
    check_sfreq,
    compensation_grade,
    fitted_rows,
)
from .._io.storage import SavedEstimator
from .._stats.resampling import resample
from .._utils.checks import (
    check_int,
    check_number,
    check_option,
    check_recording,
    check_type,
    check_y,
)
from .._utils.figures import Figure
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import Verbose, logged, logger
from . import _diagnostics, _viz
from ._correlations import correlate
from ._loop import find_noise, realize, unreduced
from ._paths import Paths, reduce_paths
from ._realization import Innovations, balanced_truncation, radius
from ._sites import as_sites, find_sites, plain_signals, remixed_signals

_MAX_SITES = 32
_N_ORDERS = 7  # that are compared
# A frequency response takes three complex matrices over the states.
_RESPONSE_BYTES = 3 * 16
# A fit holds 256 responses, and two copies of 40 parts' products over twice the states.
_BYTES_A_SQUARED_STATE = 256 * _RESPONSE_BYTES + 2 * 40 * 4 * 8


@dataclass(eq=False, repr=False)
class BlindIdentification(SavedEstimator):
    """Identify the transfer functions of a feedback system from its output alone.

    Each site is a filtered sum of the others plus filtered noise of its own
    :footcite:`KishidaEtAl`. The paths can be told apart if each delays by at least
    one sample, the noises are independent, and the system is minimum phase. The
    model comes from subspace identification :footcite:`Larimore1990`.

    Parameters
    ----------
    order : int | "auto"
        The number of states. ``"auto"`` chooses it by AIC.
    picks : str | list | None
        The sites. Two planar gradiometers at one position, or a tuple of two names
        within a list, are one site: their principal component.
    n_components : int | "auto"
        With a stimulus, how many of the components that follow it are remixed.
        ``"auto"`` is all that stand out, and at least one for each site.
    reduce : bool
        Whether to replace each path by the simplest one that the data cannot tell
        from it. That is more accurate, and a path without evidence becomes zero.
    sensor_noise : bool | "auto"
        Whether each site may also have white noise of its own. ``"auto"`` models it if
        that explains the data better than any model without it, but not after a
        separation, whose remaining noise the sites share. The model is then that of
        the signals without the noise, and a given order is rounded up to a multiple of
        the sites.
    subtract_evoked : bool
        Whether to remove the average response, with a stimulus or from Epochs. It
        drives all sites at once, so it would pass for coupling.
    reject_by_annotation : bool
        Whether to leave out the BAD spans of Raw.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    order_ : int
        The number of states.
    A_, B_, C_ : ndarray
        The model ``x[t+1] = A x[t] + B e[t]``, ``y[t] = C x[t] + e[t]``, in the
        data's units.
    innovation_cov_ : ndarray, shape (n_sites, n_sites)
        The covariance of ``e``.
    sensor_noise_ : ndarray, shape (n_sites,)
        The variance of each site's white noise, or zero if none is modelled.
    singular_values_ : ndarray
        Those of the weighted Hankel matrix: the canonical correlations between past
        and future.
    innovation_correlation_ : float
        The largest between two sites. Far from 0, it shows field spread or a common
        input.
    zero_radius_ : float
        The largest modulus of the zeros. Minimum phase needs it below 1.
    order_spread_ : float
        How much the paths typically change at the next six orders, relative to the
        largest path. With sensor noise, the change in the next larger model.
    sobi_ : SOBI | None
        The separation, if there was a stimulus.
    components_ : list of int | None
        Its components that were remixed.
    ch_names_ : list of str
        The sites.

    See Also
    --------
    SOBI, combine_planar_pairs, read_blind_identification

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dynamics as md
    >>> loop = md.simulation.simulate_feedback(30, rng=0)
    >>> fit = md.BlindIdentification(verbose=False).fit(loop.raw)
    >>> gain = abs(fit.transfer_function(freqs=[0]).get_data("dense")[0, 1, 0])
    >>> print(f"{gain:.1f}")  # truly 0.8
    0.8
    """

    order: int | str = "auto"
    _: KW_ONLY
    picks: Any = None
    n_components: int | str = "auto"
    reduce: bool = True
    sensor_noise: bool | str = "auto"
    subtract_evoked: bool = True
    reject_by_annotation: bool = True
    verbose: Verbose = None

    @logged
    def fit(
        self,
        inst: Any,
        y: Any = None,
        *,
        freq: float | None = None,
        events: np.ndarray | None = None,
        sfreq: float | None = None,
        names: Sequence[Any] | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Identify the model, and warn of each assumption that looks broken.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data, as in :meth:`MVAR.fit`.
        y : array-like | None
            Ignored: the labels that scikit-learn's ``Pipeline`` passes.
        freq : float | None
            The rate of a periodic stimulus in Raw. All channels of the sites' types
            are then separated, and the components that follow it are remixed.
        events : ndarray, shape (n_events, 3) | None
            The same, for stimuli that are jittered.
        sfreq : float | None
            The sampling rate of an array.
        names : sequence of str | sequence of mne.Label | None
            The names of time courses, or the labels from which they were extracted.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : BlindIdentification
            The fitted model.
        """
        check_y(y, inst)
        check_option("sensor_noise", self.sensor_noise, ("auto", True, False))
        order = None if self.order == "auto" else check_int("order", self.order)
        if self.n_components != "auto":
            check_int("n_components", self.n_components)
        inst = as_instance(inst, sfreq, names)
        sites = find_sites(inst.info, self.picks)
        if not 2 <= len(sites) <= _MAX_SITES:
            raise ValueError(
                f"Identification needs 2 to {_MAX_SITES} sites, got {len(sites)}. "
                "Choose them with picks; a pair of planar gradiometers is one site."
            )
        if order is not None:
            check_size("order", order, lambda k: _BYTES_A_SQUARED_STATE * k**2)
        options = inst, sites, self.reject_by_annotation, self.subtract_evoked
        if freq is None and events is None:
            signals = plain_signals(*options)
        else:
            signals = remixed_signals(*options, freq, events, self.n_components)
        flat = np.concatenate([x.reshape(-1, len(sites)) for x in signals.segments])
        mean, std = flat.mean(axis=0), flat.std(axis=0)
        _diagnostics.check_rank(flat, list(sites))
        segments = [(x - mean) / std for x in signals.segments]
        correlations = correlate(segments, order or 1)
        hankel = correlations.hankel()
        lags = order and -(-order // len(sites))
        model = hankel.realize(order or hankel.best_order(correlations.count))
        _diagnostics.check_horizon(
            model, segments, correlations.horizon, list(sites), inst.info["sfreq"]
        )
        found, asked = None, self.sensor_noise != "auto"
        # Remixing shares each sensor's noise among the sites.
        if self.sensor_noise and (asked or signals.sobi is None):
            found = find_noise(correlations, model, lags, self.reduce, asked)
        if found:
            model, others = found[0].model, [unreduced(correlations, *found, more=1)]
            logger.info(
                "Sensor noise is up to %.0f%% of the variance", 100 * found[1].max()
            )
        else:
            last = min(len(model.A) + _N_ORDERS, hankel.size + 1)
            others = [hankel.realize(k) for k in range(len(model.A) + 1, last)]
        self.innovation_correlation_, self.zero_radius_, self.order_spread_ = (
            _diagnostics.assess(model, others, correlations, list(sites))
        )
        logger.info("%d states for %d sites", len(model.A), len(sites))
        self.singular_values_ = hankel.values
        self.A_, self.B_, self.C_ = model.A, model.B / std, std[:, None] * model.C
        self.innovation_cov_ = model.cov * np.outer(std, std)
        self.sobi_, self.components_ = signals.sobi, signals.components
        self._correlations, self._std = correlations, std
        self._reduced = bool(self.reduce)
        noise = found[1] if found else np.zeros(len(sites))
        self._paths = found[0] if found else self._reduce(model, noise)
        self.sensor_noise_ = noise * std**2
        self._sites, self._names, self._matrix = sites, signals.names, signals.matrix
        self._compensation = compensation_grade(inst.info, signals.names)
        self._sfreq = float(inst.info["sfreq"])
        self._complete()
        return self

    def _complete(self) -> None:
        self.order_, self.ch_names_ = len(self.A_), list(self._sites)

    def _describe(self) -> dict[str, Any]:
        return {
            "sites": ", ".join(self.ch_names_),
            "order": self.order_,
            "innovation correlation": f"{self.innovation_correlation_:.2f}",
            "spread across orders": f"{self.order_spread_:.0%}",
        }

    def _reduce(self, model: Innovations, noise: np.ndarray) -> Paths:
        if not self._reduced:
            return Paths(model, {})
        sums = self._correlations
        return reduce_paths(model, sums.count, sums.horizon, noise)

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
        each = _RESPONSE_BYTES * (order**2 + len(self._std) ** 2)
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
        sums, noise = self._correlations, self.sensor_noise_ / self._std**2
        check_number("level", level, 0, 1, strict=True)
        n_parts, cycles = len(sums.counts), freqs / self._sfreq
        check_size(
            "n_resamples",
            check_int("n_resamples", n_resamples, 2),
            lambda k: k * (3 * 16 * len(self._std) ** 2 * len(freqs) + 8 * n_parts),
            most=MAX_COUNT,
            remedy="Or ask for fewer freqs.",
        )
        fitted = unreduced(sums, paths, noise).responses(cycles)

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            return rng.multinomial(n_parts, np.full(n_parts, 1 / n_parts), count)

        def errors(weights: np.ndarray) -> np.ndarray:
            models = (unreduced(sums.resampled(w), paths, noise) for w in weights)
            return np.array([abs(each.responses(cycles) - fitted) for each in models])

        rng = np.random.default_rng(rng)
        drawn = resample(errors, draw, n_resamples, rng, "Bootstrap", n_jobs=n_jobs)
        radii = self._in_units(np.quantile(np.concatenate(drawn), level, axis=0))
        return make_container(radii, self.ch_names_, "confidence", freqs)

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
        check_recording(inst)
        own = {name for members in self._sites.values() for name in members}
        fitted_rows(inst.info, [name for name in self._names if name not in own])
        check_compensation(inst.info, self._names, self._compensation)
        return as_sites(inst, self._sites, self._names, self._matrix)

    def _predictions(self, evoked: mne.Evoked) -> tuple[np.ndarray, np.ndarray]:
        """Get the sites' averages, and each as [source, target, time] predicts it."""
        self._check_fitted()
        check_type("evoked", evoked, mne.Evoked, "an Evoked")
        check_sfreq(evoked.info, self._sfreq)
        ready = evoked.ch_names == self.ch_names_ != self._names
        sites = evoked if ready else self.get_signals(evoked)
        (data,) = Segments(sites, self.ch_names_).get()
        if not data.any(axis=1).all():
            raise ValueError(
                "The average is zero at a site, so no error can be relative to it."
            )
        impulses = self._impulses(np.ptp(evoked.times), None)
        predicted = signal.fftconvolve(impulses, data[:, None], axes=2)
        return data, predicted[..., : data.shape[1]]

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
        last = min(self.order_ + _N_ORDERS, len(self.singular_values_) + 1)
        return [None, *range(self.order_ + 1, 0 if self.sensor_noise_.any() else last)]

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
        sizes, names = _diagnostics.path_sizes(self._paths.model), self.ch_names_
        links = sorted(
            np.argwhere(1 - np.eye(len(sizes))).tolist(), key=lambda k: -sizes[*k]
        )
        return {f"{names[j]} → {names[i]}": (j, i) for j, i in sorted(links[:6])}
