"""What makes an unmixing matrix of any origin work as MNE's ICA."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import wraps
from typing import Any, Self, TypeVar, cast

import mne
import numpy as np

from ._data.picks import pick_names
from ._data.series import Series
from ._data.spans import time_slice
from ._data.subspace import make_projector, numerical_rank, scales_by_type, sorted_eigh
from ._data.whitening import (
    channel_rows,
    check_same_compensation,
    checked_projector,
    fitted_rows,
)
from ._io.storage import FileName, atomic_path, write_object
from ._utils.base import Estimator
from ._utils.checks import (
    are_labels,
    check_average,
    check_int,
    check_number,
    check_type,
)
from ._utils.log import Verbose, logged

_Fit = TypeVar("_Fit", bound=Callable)


@dataclass
class Principal:
    """The principal components of channels that are projected, then scaled by type."""

    series: Series  # not projected, and with the channels sorted by name
    projector: np.ndarray
    scales: np.ndarray
    axes: np.ndarray  # (n_channels, n_channels), as columns
    variances: np.ndarray
    whitener: np.ndarray  # (n_components, n_channels), from the series


class Decomposition(Estimator, mne.preprocessing.ICA):
    """An ICA that is also a scikit-learn estimator, with a fit of its own."""

    n_components: int | float | None
    n_iter_: int

    def __init__(self, method: str) -> None:
        # ICA accepts only its own methods, so it is given one and then corrected.
        super().__init__(method="infomax", verbose=False)
        self.method = method
        self.fit_params: dict[str, Any] = {}

    def __sklearn_is_fitted__(self) -> bool:
        """Tell whether fit has run."""
        return self.current_fit != "unfitted"

    def _describe(self) -> dict[str, Any]:
        return {
            "components": self.n_components_,
            "channels": len(self.ch_names),
            "fitted on": f"{self.n_samples_} samples of {self.current_fit}",
            "iterations": self.n_iter_,
            "excluded": ", ".join(map(str, self.exclude)) or "none",
        }

    def _principal(
        self,
        inst: Any,
        picks: Any,
        tmin: float | None,
        tmax: float | None,
        reject: bool,
        own_levels: bool = False,
    ) -> Principal:
        check_type("inst", inst, (mne.io.BaseRaw, mne.BaseEpochs), "Raw or Epochs")
        # Sorted channels make even the rounding independent of their order.
        names = sorted(pick_names(inst.info, picks))
        window = time_slice(inst.times, tmin, tmax)
        series = Series(
            inst, names, reject, window=window, project=False, own_levels=own_levels
        )
        # ICA's methods project within the picked channels, so the fit must too.
        projector = checked_projector(inst.info["projs"], names)
        covariance = projector @ series.covariance @ projector.T
        scales = scales_by_type(np.diag(covariance), series.types)
        values, axes = sorted_eigh(covariance / np.outer(scales, scales))
        n = self._count(values)
        if n < len(names):
            series.warn_if_dwarfed()
        whitener = (axes[:, :n] / np.sqrt(values[:n])).T / scales @ projector
        return Principal(series, projector, scales, axes, values, whitener)

    def _count(self, values: np.ndarray) -> int:
        rank, wanted = numerical_rank(values), self.n_components
        if isinstance(wanted, float):
            share = check_number("n_components", wanted, 0, 1, strict=True)
            count = np.searchsorted(np.cumsum(values), share * values.sum()) + 1
            return min(int(count), rank)
        if wanted is not None and check_int("n_components", wanted) > rank:
            raise ValueError(
                f"n_components={wanted} exceeds the rank of the data, {rank}. Use at "
                "most that, or None."
            )
        return wanted or rank

    def _keep(self, principal: Principal, unmixing: np.ndarray) -> None:
        """Store sources that ``unmixing`` makes of the white components.

        They get unit variance, a positive peak in their pattern, and the order of the
        variance that they explain.
        """
        series, scales, n = principal.series, principal.scales, len(unmixing)
        std = np.sqrt(principal.variances[:n])
        sizes = np.linalg.norm(unmixing, axis=1)
        mixing = std[:, None] * np.linalg.inv(unmixing) * sizes
        patterns = principal.axes[:, :n] @ mixing
        mixing *= np.sign(patterns[abs(patterns).argmax(axis=0), np.arange(n)])
        mixing = mixing[:, np.argsort(-np.linalg.norm(patterns, axis=0), kind="stable")]
        self.mixing_matrix_, self.unmixing_matrix_ = mixing, np.linalg.inv(mixing)

        rows = np.sort(channel_rows(series.inst.ch_names, series.names))
        self.info = mne.pick_info(series.inst.info, rows, verbose=False)
        self.ch_names = list(self.info["ch_names"])
        # The axes leave out a projector's vectors by themselves, unless those span
        # sensor types. Then ICA must apply it, which it does if it is active.
        scaled = principal.projector * scales / scales[:, None]
        if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-9):
            for proj in self.info["projs"]:
                proj["active"] = True
        order = channel_rows(series.names, self.ch_names)
        self.pre_whitener_ = scales[order, None]
        self.pca_mean_ = (principal.projector @ series.mean / scales)[order]
        # ICA.apply needs the whole basis, to restore what the components leave out.
        self.pca_components_ = np.ascontiguousarray(principal.axes[order].T)
        self.pca_explained_variance_ = np.maximum(principal.variances, 0)
        self.n_samples_ = series.count(0)
        self.exclude: list[int] = []
        self.labels_: dict[str, list[int]] = {}
        self.current_fit = "raw" if series.is_raw else "epochs"
        self._complete()

    def _complete(self) -> None:
        """Set what ICA's methods need besides the matrices."""
        self.n_components_, self.reject_ = len(self.unmixing_matrix_), None
        # ICA's plots and sources need this one private attribute.
        self._ica_names = [f"ICA{index:03d}" for index in range(self.n_components_)]

    def _check_data(self, inst: Any) -> None:
        check_average(inst)
        fitted_rows(inst.info, self.ch_names)
        check_same_compensation(inst.info, self.info)

    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Get the unmixing and mixing matrices of the channels, in their units."""
        self._check_fitted()
        axes = self.pca_components_[: self.n_components_]
        active = [proj for proj in self.info["projs"] if proj["active"]]
        unmixing = self.unmixing_matrix_ @ axes / self.pre_whitener_.T
        unmixing = unmixing @ make_projector(active, self.ch_names)
        return unmixing, self.pre_whitener_ * (axes.T @ self.mixing_matrix_)

    @logged
    def save(
        self, fname: FileName, overwrite: bool = False, *, verbose: Verbose = None
    ) -> Self:
        """Save the decomposition.

        Parameters
        ----------
        fname : path-like
            The file name. One that ends in ``.fif`` or ``.fif.gz`` is for
            :func:`mne.preprocessing.read_ica`, which gives a plain ICA. Any other is
            HDF5, for :func:`read_sobi` or :func:`read_mvarica`.
        overwrite : bool
            Whether to replace an existing file. A failed save leaves it intact.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : mne.preprocessing.ICA
            The decomposition.
        """
        self._check_fitted()
        if str(fname).endswith((".fif", ".fif.gz")):
            plain = copy(self)
            # MNE would write a count or a share of 1, but refuse to read it.
            if self.n_components == 1:
                plain.n_components = None
            with atomic_path(fname, overwrite) as path:
                mne.preprocessing.ICA.save(plain, path, verbose="error")
        else:
            write_object(fname, self, overwrite)
        return self


def labels_as_y(fit: _Fit) -> _Fit:
    """Drop the labels that a Pipeline passes in the position of MNE's ``picks``.

    What is given by keyword is always picks.
    """

    @wraps(fit)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 2 and are_labels(args[1], args[0]) and not _are_picks(*args):
            args = args[:1]
        return fit(self, *args, **kwargs)

    return cast(_Fit, wrapper)


def _are_picks(epochs: mne.BaseEpochs, values: Any) -> bool:
    """Tell whether a value for each epoch is meant as channels, rightly or not."""
    values = np.asarray(values)
    items, names = set(values.tolist()), epochs.ch_names
    if values.dtype.kind in "fb":
        return False
    if len(items) == len(values) or items & {*names, *epochs.get_channel_types()}:
        return True
    indices = items.intersection(range(-len(names), len(names)))
    return len(indices) > (len(values) + 1) // 2
