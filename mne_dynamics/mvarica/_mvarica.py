"""ICA of the residuals of an autoregression, as an MNE ICA."""

import warnings
from copy import copy
from typing import Any, Self

import mne
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._ica import Decomposition, labels_as_y
from .._utils.checks import check_int, check_number, list_names
from .._utils.log import Verbose, logged, logger, warn
from ..mvar import MVAR

# Gaussian sources matter if, beyond the first, they hold this share of the variance.
_GAUSSIAN_SHARE = 0.05
_NON_GAUSSIAN = 4.0  # standard errors of the kurtosis


class MVARICA(Decomposition):
    """Separate sources that drive one another, and model their connectivity.

    A multivariate autoregressive (MVAR) model of the principal components takes up
    all lagged coupling. Independent component analysis (ICA) of its residuals then
    undoes the field spread :footcite:`GomezHerreroEtAl2008`. The sources' innovations
    must be independent, and all but one must be non-Gaussian. All methods of
    :class:`mne.preprocessing.ICA` work.

    Parameters
    ----------
    n_components : int | float | None
        The number of sources, or the share of variance that they must explain. None
        is the rank of the data.
    order : int | "aic" | "bic" | "hq" | "fpe"
        The number of lags, or the criterion that chooses it.
    max_order : int | None
        The highest order to try, as in :class:`MVAR`.
    subtract_evoked : bool
        Whether the model leaves out each condition's average, for Epochs.
    max_iter : int
        The most iterations of the ICA, which is extended Infomax by Picard's solver.
    tol : float
        The size of the gradient at which it stops.
    rng : int | numpy.random.Generator | None
        The seed or generator of its start.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    mvar_ : MVAR
        The model of the sources, under the names that ``get_sources`` gives them.

    See Also
    --------
    MVAR, SOBI, read_mvarica

    Notes
    -----
    Sources have unit variance. They are sorted by the variance of their patterns, and
    the largest value of each pattern is positive. The tests of ``mvar_`` take the
    unmixing as exact. Noise leaves the sources slightly mixed, so test links with
    ``time_reversed=True``.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> raw = md.simulation.simulate_network(forward, info, duration=30, rng=0).raw
    >>> ica = md.MVARICA(4, order=5, rng=0, verbose=False).fit(raw)
    >>> ica.mvar_.connectivity("pdc").names
    ['ICA000', 'ICA001', 'ICA002', 'ICA003']
    """

    mvar_: MVAR

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        order: int | str = "bic",
        max_order: int | None = None,
        subtract_evoked: bool = False,
        max_iter: int = 500,
        tol: float = 1e-6,
        rng: int | np.random.Generator | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__("mvarica")
        self.n_components = n_components
        self.order = order
        self.max_order = max_order
        self.subtract_evoked = subtract_evoked
        self.max_iter = max_iter
        self.tol = tol
        self.rng = rng
        self.verbose = verbose

    @logged
    @labels_as_y
    def fit(
        self,
        inst: mne.io.BaseRaw | mne.BaseEpochs,
        picks: Any = None,
        *,
        y: Any = None,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> Self:
        """Find the sources and their model.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs
            The data.
        picks : str | list | None
            The channels, as in :meth:`SOBI.fit`.
        y : array-like | None
            Ignored.
        reject_by_annotation : bool
            Whether to leave out the BAD spans of Raw.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : MVARICA
            The fitted decomposition.
        """
        check_int("max_iter", self.max_iter)
        check_number("tol", self.tol, 0, strict=True)
        principal = self._principal(inst, picks, None, None, reject_by_annotation)
        inst, n = principal.series.inst, len(principal.whitener)
        model = MVAR(
            self.order,
            max_order=self.max_order,
            subtract_evoked=self.subtract_evoked,
            reject_by_annotation=reject_by_annotation,
            verbose=self.verbose,
        )
        # A fit that fails must leave this object as it was.
        draft = copy(self)
        draft._keep(principal, np.eye(n))
        components = draft.get_sources(inst)
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            # The fit of the sources below gives the same warnings.
            first = copy(model).set_params(verbose="error").fit(components)
        residuals = _residuals(first, components)
        unmixing, n_iter = self._separate(residuals)
        # The draft's sources are the white components, up to their signs.
        signs = draft.unmixing_matrix_ * np.sqrt(principal.variances[:n])
        draft._keep(principal, unmixing @ signs)
        sources = draft.get_sources(inst)
        # Sources that are picked by name count even once ``exclude`` marks them bad.
        draft.mvar_ = model.set_params(picks=sources.ch_names).fit(sources)
        draft._warn_if_gaussian(_residuals(model, sources))
        logger.info("%d sources at order %d, in %d iterations", n, model.order_, n_iter)

        self.__dict__.update(vars(draft))
        self.n_iter_ = n_iter
        self.fit_params = dict(
            order=model.order_, max_iter=int(self.max_iter), tol=float(self.tol)
        )
        return self

    def _separate(self, residuals: np.ndarray) -> tuple[np.ndarray, int]:
        """Unmix residuals of shape (n_signals, n_samples), and count the iterations."""
        from picard import picard

        n, seed = len(residuals), int(np.random.default_rng(self.rng).integers(2**32))
        if n == 1:
            return np.eye(1), 0
        options = dict(max_iter=self.max_iter, tol=self.tol, random_state=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            whitener, unmixing, _, n_iter = picard(
                residuals, ortho=False, extended=True, return_n_iter=True, **options
            )
        for message in (str(each.message) for each in caught):
            warn(
                f"The ICA of the residuals is unreliable. {message} Or lower "
                "n_components.",
                ConvergenceWarning,
            )
        return unmixing @ whitener, int(n_iter)

    def _warn_if_gaussian(self, innovations: np.ndarray) -> None:
        """Warn if strong sources have innovations that ICA cannot tell apart."""
        z = innovations / innovations.std(axis=1, keepdims=True)
        evidence = abs(np.mean(z**4, axis=1) - 3) / np.sqrt(24 / z.shape[1])
        gaussian, power = evidence < _NON_GAUSSIAN, np.sum(self.mixing_matrix_**2, 0)
        if power[gaussian][1:].sum() > _GAUSSIAN_SHARE * power.sum():
            warn(
                f"The innovations of {list_names(self.mvar_.ch_names_, gaussian)} look "
                "Gaussian, so these sources are arbitrary mixtures of one another. Use "
                "more data or fewer components, or SOBI if the sources are not coupled."
            )


def _residuals(model: MVAR, inst: Any) -> np.ndarray:
    """Get the residuals of all clean samples, shape (n_signals, n_samples)."""
    data = model.get_residual(inst).get_data()
    flat = np.hstack(list(data)) if data.ndim == 3 else data
    return flat[:, flat.any(axis=0)]  # Raw is zero where nothing is predicted
