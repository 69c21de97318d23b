"""A covariance in space and time that is also an mne.Covariance."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import mne
import numpy as np

from .._ar.temporal import Temporal
from .._data.instances import with_data
from .._data.segments import Segments
from .._data.spans import time_slice
from .._data.subspace import make_projector
from .._data.whitening import channel_rows, covariance_matrix
from .._io.encoding import as_mne_dict
from .._io.storage import FileName, atomic_path, write_object
from .._noise.structure import (
    Structure,
    Structured,
    known_channels,
    one_pair,
    structure_for,
)
from .._utils.base import Summarized
from .._utils.checks import (
    check_average,
    check_finite,
    check_indices,
    check_int,
    check_type,
)
from .._utils.figures import Figure
from .._utils.limits import check_size
from .._utils.log import Verbose, logged, warn
from . import _viz

_WORK_BYTES = 6 * 8  # for each value that is filtered, with its copies


class StructuredNoiseCovariance(Summarized, Structured):
    """A noise covariance that also describes time.

    MNE's functions see an :class:`mne.Covariance`, whose ``data`` is the covariance
    of one sample. If they change that, as :func:`mne.cov.regularize` does, the next
    use of the temporal model fails with a message.

    Parameters
    ----------
    cov : mne.Covariance
        A plain covariance, which is taken as white in time. Use
        :func:`compute_structured_covariance` to learn the rest.

    See Also
    --------
    compute_structured_covariance, read_structured_covariance, fit_dipoles

    Notes
    -----
    Baseline correction leaves the level of a trial unknown. A model fitted on such
    data, or used on them, describes only the differences between samples.

    Examples
    --------
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> epochs = md.simulation.simulate_evoked(forward, info, rng=0).epochs
    >>> cov = md.compute_structured_covariance(epochs, tmax=0, verbose=False)
    >>> white = cov.whiten(epochs)
    >>> cov.sample(5, rng=0).shape  # trials, channels and samples of new noise
    (5, 16, 21)
    """

    def __init__(self, cov: mne.Covariance) -> None:
        check_type("cov", cov, mne.Covariance, "an mne.Covariance")
        dict.update(self, deepcopy(dict(cov)))
        names = [name for name in cov["names"] if name not in cov["bads"]]
        marginal = covariance_matrix(cov, names)
        projector = make_projector(cov["projs"], names)
        scales, white = np.sqrt(np.diag(marginal)), Temporal(np.empty(0))
        model = one_pair(projector @ marginal @ projector.T, scales, white)
        model.unmixing = model.unmixing @ projector
        settings = dict(model="spatial", temporal="white", shrinkage=0.0)
        settings |= dict(grouping="strongest", n_components=0)
        self._structure = Structure(
            model, names, marginal, scales, False, None, None, settings
        )

    def _current(self) -> Structure:
        """Get the model for the present channels."""
        return self._structure.on(known_channels(self))

    def _read(self, inst: Any) -> tuple[Structure, np.ndarray, bool]:
        """Get the model, the data as trials, and whether their level is unknown."""
        check_type("inst", inst, (mne.BaseEpochs, mne.Evoked), "Epochs or Evoked")
        bads = {*inst.info["bads"], *self["bads"]}
        good = [n for n in self["names"] if n in inst.ch_names and n not in bads]
        if not good:
            raise ValueError("The data and the covariance share no good channel.")
        check_average(inst, with_nave=True)
        structure = structure_for(self, inst.info, good)
        data = Segments(inst, good, real=False).get()
        data = make_projector(self["projs"], good) @ data
        data *= np.sqrt(getattr(inst, "nave", 1))
        return structure, data, bool(structure.centered or inst.baseline)

    @property
    def model_(self) -> str:
        """The name of the model, as given or as ``"auto"`` chose it."""
        return self._structure.settings["model"]

    @property
    def settings_(self) -> dict[str, Any]:
        """The arguments with which to compute the same model again."""
        settings = self._structure.settings
        is_white = settings["temporal"] == "white"
        return settings | dict(temporal="auto" if is_white else settings["temporal"])

    @property
    def selection_(self) -> list[dict[str, Any]]:
        """Each candidate's settings, ``n_groups``, and held-out ``score``.

        The score is the log-likelihood per sample and dimension, less the best one.
        """
        return deepcopy(self._structure.selection)

    @property
    def patterns_(self) -> np.ndarray:
        """The components at the sensors, shape (n_channels, n_components)."""
        return self._current().model.mixing.copy()

    @property
    def groups_(self) -> np.ndarray:
        """The group of each component."""
        return self._current().model.groups.copy()

    def _trial_bytes(self, n_times: float) -> float:
        """Estimate what it takes to build a sparse filter, and use it on one trial."""
        order = max(len(each.reflections) for each in self._structure.model.temporal)
        return n_times * (64 * (order + 1) + _WORK_BYTES * len(self._structure.names))

    def _length(self, n_times: int | None) -> int:
        window, sfreq = self._structure.window, self._structure.sfreq
        if n_times is not None:
            n_times = check_int("n_times", n_times, 2)
            check_size("n_times", n_times, self._trial_bytes)
            return n_times
        if window is None or sfreq is None:
            raise ValueError("This covariance has no window of its own: give n_times.")
        return round((window[1] - window[0]) * sfreq) + 1

    def get_temporal(self, group: int = 0, n_times: int | None = None) -> np.ndarray:
        """Get the covariance in time that a group of components shares.

        Parameters
        ----------
        group : int
            The group, as in ``groups_``.
        n_times : int | None
            The length of the window. None is that of the fit.

        Returns
        -------
        matrix : ndarray, shape (n_times, n_times)
            The covariance. Each component adds its Kronecker product with the outer
            product of the component's column of ``patterns_``.
        """
        structure, n_times = self._current(), self._length(n_times)
        if check_int("group", group, 0) >= (count := len(structure.model.temporal)):
            raise ValueError(f"group must be below {count}, got {group}.")
        check_size("n_times", n_times, lambda n: 5 * 8.0 * n**2)
        in_time = structure.model.filter(group, n_times, structure.centered)
        root = in_time.color(np.eye(n_times))
        return root.T @ root

    def score(
        self,
        epochs: mne.BaseEpochs,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> float:
        """Compute the mean log-likelihood of an epoch as noise of zero mean.

        Parameters
        ----------
        epochs : mne.Epochs
            The trials, best not those of the fit.
        tmin, tmax : float | None
            The window. If both are None it is that of the fit, where the epochs
            hold it, and otherwise all of them.

        Returns
        -------
        score : float
            A natural logarithm, to compare models that were fitted on the same data.
        """
        check_type("epochs", epochs, mne.BaseEpochs, "Epochs")
        structure, data, centered = self._read(epochs)
        own, margin = structure.window, 0.5 / epochs.info["sfreq"]
        if tmin is None and tmax is None and own is not None:
            if epochs.tmin - margin <= own[0] and own[1] <= epochs.tmax + margin:
                tmin, tmax = own
        window = time_slice(epochs.times, tmin, tmax)
        return structure.model.log_likelihood(data[..., window], centered)

    def whiten(self, inst: mne.BaseEpochs | mne.Evoked) -> mne.BaseEpochs | mne.Evoked:
        """Whiten in space and time.

        Parameters
        ----------
        inst : mne.Epochs | mne.Evoked
            The data, of any length. An average's ``nave`` is honoured.

        Returns
        -------
        white : mne.Epochs | mne.Evoked
            A copy with the channels of the model, in which noise has unit variance
            in each dimension that it spans. The filter is causal.
        """
        structure, data, centered = self._read(inst)
        # The rotation that leaves each channel most like itself.
        scaled = structure.model.mixing / structure.scales[:, None]
        left, _, right = np.linalg.svd(scaled, full_matrices=False)
        white = left @ right @ structure.model.whiten(data, centered)
        white = white[0] if isinstance(inst, mne.Evoked) else white
        return with_data(inst, structure.names, white)

    def solve(self, data: np.ndarray) -> np.ndarray:
        """Apply the inverse of the covariance.

        Parameters
        ----------
        data : ndarray, shape (..., n_channels, n_times)
            Trials, with the channels of ``ch_names``.

        Returns
        -------
        solution : ndarray, shape (..., n_channels, n_times)
            The product. For a singular covariance, that with a generalised inverse.
        """
        structure, data = self._current(), np.asarray(data, float)
        if data.ndim < 2 or data.shape[-2] != len(structure.names):
            raise ValueError(
                f"data must have shape (..., {len(structure.names)}, n_times), got "
                f"{data.shape}."
            )
        check_finite(data, structure.names)
        return structure.model.solve(data, structure.centered)

    def log_determinant(self, n_times: int | None = None) -> float:
        """Compute the log determinant, within the span of the noise.

        Parameters
        ----------
        n_times : int | None
            The length of the window. None is that of the fit.

        Returns
        -------
        log_det : float
            The natural logarithm, for data in SI units.
        """
        structure = self._current()
        return structure.model.log_det(self._length(n_times), structure.centered)

    def sample(
        self,
        n_epochs: int,
        n_times: int | None = None,
        *,
        rng: int | np.random.Generator | None = None,
    ) -> np.ndarray:
        """Draw noise from the model.

        Parameters
        ----------
        n_epochs : int
            The number of trials.
        n_times : int | None
            Their length. None is that of the fit.
        rng : int | numpy.random.Generator | None
            The seed or generator.

        Returns
        -------
        data : ndarray, shape (n_epochs, n_channels, n_times)
            The noise, with the channels of ``ch_names``.
        """
        structure = self._current()
        n_epochs, n_times = check_int("n_epochs", n_epochs), self._length(n_times)
        each = _WORK_BYTES * len(structure.names)
        check_size("n_epochs", n_epochs, lambda n: n * n_times * each)
        shape = n_epochs, len(structure.model.groups), n_times
        white = np.random.default_rng(rng).standard_normal(shape)
        return structure.model.color(white, structure.centered)

    def to_covariance(self) -> mne.Covariance:
        """Get the spatial part alone.

        Returns
        -------
        cov : mne.Covariance
            A plain copy.
        """
        return as_mne_dict(mne.Covariance, deepcopy(dict(self)))

    def __add__(self, other: mne.Covariance) -> mne.Covariance:
        """Pool the spatial parts in a plain covariance."""
        return self.to_covariance() + _plain(other)

    def __radd__(self, other: mne.Covariance) -> mne.Covariance:
        """Pool the spatial parts in a plain covariance."""
        return _plain(other) + self.to_covariance()

    @logged
    def save(
        self, fname: FileName, overwrite: bool = False, *, verbose: Verbose = None
    ) -> None:
        """Save the covariance.

        Parameters
        ----------
        fname : path-like
            The file name. One that ends in ``.fif`` or ``.fif.gz`` gets just the
            spatial part, for :func:`mne.read_cov`. Any other gets all, as HDF5.
        overwrite : bool
            Whether to replace an existing file. A failed save leaves it intact.
        verbose : bool | str | int | None
            The log level, as in MNE.
        """
        if not str(fname).endswith((".fif", ".fif.gz")):
            return write_object(fname, self, overwrite)
        with atomic_path(fname, overwrite) as path:
            self.to_covariance().save(path, verbose="error")
        warn("FIF leaves the temporal part out. Save to a .h5 name to keep it.")

    def plot_components(
        self, info: mne.Info, *, picks: Sequence[int] | None = None, show: bool = True
    ) -> Figure:
        """Plot components at the sensors, each above its spectrum.

        Parameters
        ----------
        info : mne.Info
            The sensor positions. The most numerous type is drawn.
        picks : sequence of int | None
            The components. None is the first five.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        structure = self._current()
        count = len(structure.model.groups)
        picks = range(min(count, 5)) if picks is None else picks
        chosen = check_indices("picks", picks, count)
        info = mne.pick_info(info, channel_rows(info["ch_names"], structure.names))
        sfreq = structure.sfreq or info["sfreq"]
        return _viz.plot_components(structure.model, info, sfreq, chosen, show)

    def plot_whiteness(self, epochs: mne.BaseEpochs, *, show: bool = True) -> Figure:
        """Plot how white the model makes some noise, in space and in time.

        Parameters
        ----------
        epochs : mne.Epochs
            The trials, best not those of the fit. Their average is removed.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        check_type("epochs", epochs, mne.BaseEpochs, "Epochs")
        structure, data, centered = self._read(epochs)
        if len(data) > 1:
            data = (data - data.mean(axis=0)) * np.sqrt(len(data) / (len(data) - 1))
        model = structure.model
        before, after = model.unmixing @ data, model.whiten(data, centered)
        return _viz.plot_whiteness(before, after, epochs.info["sfreq"], show)

    def plot_selection(self, *, show: bool = True) -> Figure:
        """Plot the held-out fit of the candidates against their cost.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        if not self.selection_:
            raise ValueError("No models were compared: leave a setting at 'auto'.")
        return _viz.plot_selection(self.selection_, show)

    def _summary(self) -> dict[str, Any]:
        structure = self._structure
        summary = {
            "model": self.model_,
            "in time": structure.settings["temporal"],
            "groups": len(structure.model.temporal),
            "channels": len(self["names"]),
            "rank": len(structure.model.groups),
        }
        try:
            known_channels(self)
        except ValueError:
            summary["in time"] = "out of date"
        return summary


def with_structure(plain: Any, structure: Structure) -> StructuredNoiseCovariance:
    """Join the items of an mne.Covariance with a fitted model."""
    cov = as_mne_dict(StructuredNoiseCovariance, plain)
    cov._structure = structure
    return cov


def _plain(cov: Any) -> Any:
    return cov.to_covariance() if isinstance(cov, StructuredNoiseCovariance) else cov
