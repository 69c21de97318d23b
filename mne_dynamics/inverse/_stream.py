"""Source estimation in real time."""

from typing import Any

import numpy as np

from .._data.whitening import channel_rows
from .._utils.checks import check_type, list_names
from ._results.fitted import Fitted
from ._results.selection import Selection


class KalmanStream:
    """A Kalman filter that takes a recording in chunks.

    :meth:`KalmanEMInverse.make_stream` makes one.

    Attributes
    ----------
    ch_names : list of str
        The channels of a chunk, in order.
    lag : float
        The age of the currents in seconds, rounded to whole samples.
    vertices : list of ndarray
        The sources of the currents, as in a source estimate.

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> raw = md.simulation.simulate_evoked(forward, info, rng=0).raw
    >>> inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(info)).fit(raw)
    >>> stream = inverse.make_stream(lag=0.05)
    >>> stream.push(raw.get_data(stream.ch_names, 0, 4)).shape
    (324, 4)
    """

    def __init__(self, fitted: Fitted, selection: Selection, lag: int) -> None:
        self.ch_names, self.lag = list(fitted.channels), lag / fitted.timing.sfreq
        self.vertices = [part.copy() for part in selection.vertices]
        columns = channel_rows(fitted.whitener.names, self.ch_names)
        self._whitener, self._selection = fitted.whitener.matrix[:, columns], selection
        self._filter = fitted.operator.causal(selection, lag)

    def __repr__(self) -> str:
        return (
            f"<KalmanStream | {len(self.ch_names)} channels, "
            f"{self._selection.n_sources} sources, lag: {self.lag:g} s>"
        )

    def push(self, data: Any) -> np.ndarray:
        """Estimate the currents for the next samples.

        Parameters
        ----------
        data : ndarray, shape (n_channels, n_samples)
            The channels of ``ch_names``, in SI units. A chunk that is refused leaves
            the state as it was.

        Returns
        -------
        currents : ndarray, shape (n_sources, n_samples) | (n_sources, 3, n_samples)
            In A·m, each ``lag`` seconds older than its sample of the data.
        """
        check_type("data", data, (np.ndarray, list), "an array, as from get_data")
        data = np.asarray(data)
        if data.ndim != 2 or len(data) != len(self.ch_names):
            raise ValueError(
                f"data must have the shape ({len(self.ch_names)}, n_samples), with the "
                f"channels of inverse.ch_names_ in that order, got {data.shape}."
            )
        if data.dtype.kind not in "iuf":
            raise ValueError(f"data must be real numbers, got {data.dtype}.")
        if (broken := ~np.isfinite(data).all(axis=1)).any():
            names = list_names(self.ch_names, broken)
            raise ValueError(
                f"data has NaN or infinite values in {names}. Fill them in, or skip "
                "the chunk and call reset()."
            )
        if not data.size:
            return np.empty(self._selection.shape(0))
        return self._selection.combine(self._filter.push((self._whitener @ data).T))

    def reset(self) -> None:
        """Start afresh, as after a gap in the data."""
        self._filter.reset()
