"""Transfer functions between sites, from their ongoing activity."""

from collections.abc import Sequence
from typing import Any, Self

import mne
import numpy as np
from scipy import signal

from .._data.containers import LABEL_BYTES, check_freqs, make_container
from .._data.series import as_instance
from .._data.whitening import (
    check_compensation,
    check_sfreq,
    compensation_grade,
    fitted_rows,
)
from .._utils.checks import (
    check_average,
    check_finite,
    check_int,
    check_number,
    check_option,
    check_type,
    check_y,
)
from .._utils.limits import MAX_COUNT, check_size
from .._utils.log import Verbose, logged, logger
from .._utils.parallel import run_jobs
from . import _trust
from ._correlations import correlate
from ._noisy import find_noise, larger_model, realize, resampled_responses, unreduced
from ._plotted import N_ORDERS, Plotted
from ._realization import Innovations, balanced_truncation, radius
from ._reduction import Paths, reduce_paths
from ._separation import plain_signals, remixed_signals
from ._sites import as_sites, find_sites

_MAX_SITES = 32
# A frequency response takes three complex matrices over the states.
_RESPONSE_BYTES = 3 * 16
# A fit holds 256 of those, and two copies of 40 parts' products over twice the states.
_BYTES_A_SQUARED_STATE = 256 * _RESPONSE_BYTES + 2 * 40 * 4 * 8


class BlindIdentification(Plotted):
    """Identify the paths of a feedback system from its output alone.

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

    def __init__(
        self,
        order: int | str = "auto",
        *,
        picks: Any = None,
        n_components: int | str = "auto",
        reduce: bool = True,
        sensor_noise: bool | str = "auto",
        subtract_evoked: bool = True,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> None:
        self.order = order
        self.picks = picks
        self.n_components = n_components
        self.reduce = reduce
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
        count = (
            None
            if self.n_components == "auto"
            else check_int("n_components", self.n_components)
        )
        inst, reject = as_instance(inst, sfreq, names), self.reject_by_annotation
        sites = find_sites(inst.info, self.picks)
        if not 2 <= len(sites) <= _MAX_SITES:
            raise ValueError(
                f"Identification needs 2 to {_MAX_SITES} sites, got {len(sites)}. "
                "Choose them with picks; a pair of planar gradiometers is one site."
            )
        if order is not None:
            check_size("order", order, lambda k: _BYTES_A_SQUARED_STATE * k**2)
        if freq is None and events is None:
            trials = isinstance(inst, mne.BaseEpochs) and min(
                np.unique(inst.events[:, 2], return_counts=True)[1]
            )
            signals = plain_signals(
                inst, sites, reject, self.subtract_evoked and trials > 1
            )
        else:
            check_type("With freq or events, inst", inst, mne.io.BaseRaw, "a Raw")
            signals = remixed_signals(
                inst, sites, freq, events, count, reject, self.subtract_evoked
            )
        flat = np.concatenate([x.reshape(-1, len(sites)) for x in signals.segments])
        mean, std = flat.mean(axis=0), flat.std(axis=0)
        _trust.check_rank(flat, list(sites))
        segments = [(x - mean) / std for x in signals.segments]
        correlations = correlate(segments, order or 1)
        hankel = correlations.hankel()
        lags = order and -(-order // len(sites))
        model = hankel.realize(
            order or hankel.best_order(int(correlations.counts.sum()))
        )
        _trust.check_horizon(model, segments, correlations.horizon, inst.info["sfreq"])
        found, asked = None, self.sensor_noise != "auto"
        # Remixing shares each sensor's noise among the sites.
        if self.sensor_noise and (asked or signals.sobi is None):
            found = find_noise(correlations, model, lags, self.reduce, asked)
        if found:
            model, others = found[0].model, [larger_model(correlations, *found)]
            logger.info(
                "Sensor noise is up to %.0f%% of the variance", 100 * found[1].max()
            )
        else:
            last = min(len(model.A) + N_ORDERS, hankel.size + 1)
            others = [hankel.realize(k) for k in range(len(model.A) + 1, last)]
        order, trust = (
            len(model.A),
            _trust.assess(model, others, correlations, list(sites)),
        )
        logger.info("%d states for %d sites", order, len(sites))

        self.innovation_correlation_, self.zero_radius_, self.order_spread_ = trust
        self.order_, self.singular_values_ = order, hankel.values
        self.A_, self.B_, self.C_ = model.A, model.B / std, std[:, None] * model.C
        self.innovation_cov_ = model.cov * np.outer(std, std)
        self.sobi_, self.components_ = signals.sobi, signals.components
        self._correlations, self._std, self._reduced = correlations, std, self.reduce
        noise = found[1] if found else np.zeros(len(sites))
        self._paths = found[0] if found else self._reduce(model, noise)
        self.sensor_noise_ = noise * std**2
        self._sites, self._names, self._matrix = sites, signals.names, signals.matrix
        self._compensation: int | None = compensation_grade(inst.info, signals.names)
        self._sfreq, self.ch_names_ = float(inst.info["sfreq"]), list(sites)
        return self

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

    def _describe(self) -> dict[str, Any]:
        return {
            "sites": ", ".join(self.ch_names_),
            "order": self.order_,
            "innovation correlation": f"{self.innovation_correlation_:.2f}",
            "spread across orders": f"{self.order_spread_:.0%}",
        }
