"""Second-order blind identification as an MNE ICA."""

from typing import Any, Self

import mne
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._ar.lags import lag_products
from .._data.instances import projected_copy, with_data
from .._data.series import Series, combine
from .._data.spans import chunk_spans
from .._ica import Decomposition, labels_as_y
from .._utils.checks import (
    check_indices,
    check_int,
    check_number,
    check_option,
    check_type,
)
from .._utils.limits import check_size
from .._utils.log import Verbose, logged, logger, progress, warn
from ._diagonalize import joint_diagonalize
from ._periodic import NOTHING_LOCKED, find_locked

_LONGEST_LAG = 0.3  # s
_N_LAGS = 40


class SOBI(Decomposition):
    """Separate sources by their spectra: second-order blind identification.

    The components are uncorrelated at many lags :footcite:`BelouchraniEtAl1997`. Unlike
    those of other ICA methods they may be Gaussian, and no random start is involved.
    All methods of :class:`mne.preprocessing.ICA` work.

    Parameters
    ----------
    n_components : int | float | None
        The number of components, or the share of variance that they must explain.
        None is the rank of the data.
    lags : "auto" | array-like
        The lags in seconds. ``"auto"`` is 40 of them up to 0.3 s, closer together
        at the start.
    max_iter : int
        The most iterations of the joint diagonalisation.
    tol : float
        It stops when a step could move no more than this share of the lagged
        covariances to their diagonals.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    lags_ : ndarray
        The lags in seconds, rounded to samples.

    See Also
    --------
    BlindIdentification, MVARICA, read_sobi

    Notes
    -----
    Components are sorted by the variance that they explain, and the largest value
    of each pattern is positive. The fit ignores the offset of each epoch, which the
    sources of such epochs keep.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dynamics as md
    >>> raw, _ = md.simulation.simulate_chain(rng=0)
    >>> sobi = md.SOBI(2, verbose=False).fit(raw)
    >>> sobi.get_sources(raw).ch_names
    ['ICA000', 'ICA001']
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        lags: Any = "auto",
        max_iter: int = 3000,
        tol: float = 1e-9,
        verbose: Verbose = None,
    ) -> None:
        super().__init__("sobi")
        self.n_components = n_components
        self.lags = lags
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    @logged
    @labels_as_y
    def fit(
        self,
        inst: mne.io.BaseRaw | mne.BaseEpochs,
        picks: Any = None,
        *,
        y: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> Self:
        """Find the components.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs
            The data.
        picks : str | list | None
            The channels. None is the good data channels. So are the labels that
            scikit-learn's ``Pipeline`` passes in this position: one for each epoch,
            which are floats or repeat, and mostly name no channel of their own.
        y : array-like | None
            Ignored.
        tmin, tmax : float | None
            The times to use.
        reject_by_annotation : bool
            Whether to leave out the BAD spans of Raw.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : SOBI
            The fitted decomposition.
        """
        check_int("max_iter", self.max_iter)
        check_number("tol", self.tol, 0)
        # Offsets are alike at all lags, and would pass for sources of one spectrum.
        principal = self._principal(
            inst, picks, tmin, tmax, reject_by_annotation, own_levels=True
        )
        series, n = principal.series, len(principal.whitener)
        lags = self._lags(series)
        check_size(
            "len(lags)",
            len(lags),
            lambda k: 5 * 8.0 * k * n**2,
            remedy="Or lower n_components.",
        )
        matrices = lagged_covariances(series, principal.whitener, lags)
        matrices = (matrices + matrices.swapaxes(1, 2)) / 2
        rotation, n_iter, left = joint_diagonalize(matrices, self.max_iter, self.tol)
        if left > self.tol:
            warn(
                f"SOBI did not converge in {n_iter} iterations: {left:.2g} is left, "
                f"and tol is {self.tol:g}. Raise max_iter, or lower n_components.",
                ConvergenceWarning,
            )
        logger.info("%d components at %d lags, in %d iterations", n, len(lags), n_iter)

        self._keep(principal, rotation.T)
        self.n_iter_, self.lags_ = n_iter, lags / series.sfreq
        self.fit_params = dict(
            lags=self.lags_.tolist(), max_iter=int(self.max_iter), tol=float(self.tol)
        )
        return self

    def _lags(self, series: Series) -> np.ndarray:
        longest = max(stop - start for start, stop in series.spans)
        if isinstance(self.lags, str):
            check_option("lags", self.lags, ("auto",))
            last = max(min(max(_LONGEST_LAG * series.sfreq, 10), longest // 3), 1)
            steps = np.arange(1, min(_N_LAGS, int(last)) + 1)
            return np.round(
                steps + (last - len(steps)) * (steps / len(steps)) ** 3
            ).astype(int)
        lags = np.unique(np.round(np.asarray(self.lags, float) * series.sfreq))
        if not (len(lags) and 0 <= lags[0] and 1 <= lags[-1] < longest):
            raise ValueError(
                f"lags must be seconds from {1 / series.sfreq:g} (one sample) to below "
                f"{longest / series.sfreq:g} (the longest clean span), got {self.lags}."
            )
        return lags[lags > 0].astype(int)

    @logged
    def find_periodic_components(
        self,
        raw: mne.io.BaseRaw,
        *,
        freq: float | None = None,
        events: np.ndarray | None = None,
        reject_by_annotation: bool = True,
    ) -> tuple[list[int], np.ndarray]:
        """Find the components that follow a stimulus.

        Parameters
        ----------
        raw : mne.io.Raw
            The recording.
        freq : float | None
            The rate of a strictly periodic stimulus in Hz, to within 0.5%.
        events : ndarray, shape (n_events, 3) | None
            Or else the stimuli, if they are jittered.
        reject_by_annotation : bool
            Whether to leave out BAD spans.

        Returns
        -------
        indices : list of int
            The components that stand out from chance, best first. If there is none,
            a warning says so.
        scores : ndarray, shape (n_components,)
            The share of each component's variance that repeats: its mean
            autocorrelation at multiples of the period, or between trials.
        """
        unmixing = self._matrices()[0]
        check_type("raw", raw, mne.io.BaseRaw, "a Raw")
        self._check_data(raw)
        series = Series(raw, self.ch_names, reject_by_annotation, project=False)
        indices, scores = find_locked(series, unmixing, freq, events)[2:]
        if not indices:
            warn(NOTHING_LOCKED)
        return indices, scores

    def remix(self, inst: Any, indices: list[int]) -> Any:
        """Project some components back to the sensors, and nothing else.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.Evoked
            The data.
        indices : list of int
            The components.

        Returns
        -------
        remixed : mne.io.Raw | mne.Epochs | mne.Evoked
            A copy with the fitted channels.
        """
        unmixing, mixing = self._matrices()
        kept = np.unique(check_indices("indices", indices, len(unmixing)))
        self._check_data(inst)
        sources = unmixing[kept] @ projected_copy(inst, self.ch_names).get_data()
        return with_data(inst, self.ch_names, mixing[:, kept] @ sources)


def lagged_covariances(
    series: Series, matrix: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Average x[t] x[t - lag]' for combinations x of the channels."""
    reach, total = int(lags[-1]), np.zeros((len(lags), len(matrix), len(matrix)))
    size = max(series.size // series.n_segments, 4 * reach)
    parts = [
        (span[0], *part) for span in series.spans for part in chunk_spans([span], size)
    ]
    for first, start, stop in progress(parts, "Lagged covariances"):
        block = combine(series.read(max(start - reach, first), stop), matrix)
        total += lag_products(block, lags.tolist(), reach if start > first else None)
    return total / np.array([series.count(lag) for lag in lags])[:, None, None]
