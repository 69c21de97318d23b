"""Transfer functions between sites, from their ongoing activity."""

from collections.abc import Sequence
from typing import Any, Self

import mne
import numpy as np

from .._data.series import are_joined_trials, as_instance
from .._data.whitening import (
    compensation_grade,
)
from .._utils.checks import (
    check_int,
    check_option,
    check_type,
    check_y,
)
from .._utils.limits import check_size
from .._utils.log import Verbose, logged, logger
from . import _trust
from ._correlations import correlate
from ._noisy import find_noise, larger_model
from ._results import N_ORDERS, RESPONSE_BYTES, IdentifiedPaths
from ._separation import plain_signals, remixed_signals
from ._sites import find_sites

_MAX_SITES = 32
# A fit holds 256 responses, and two copies of 40 parts' products over twice the states.
_BYTES_A_SQUARED_STATE = 256 * RESPONSE_BYTES + 2 * 40 * 4 * 8


class BlindIdentification(IdentifiedPaths):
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
            trials = trials or 2 * are_joined_trials(inst)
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
        _trust.check_horizon(
            model, segments, correlations.horizon, list(sites), inst.info["sfreq"]
        )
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
