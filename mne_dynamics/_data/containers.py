"""mne-connectivity's containers, which are imported only on use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._utils.limits import MAX_COUNT, check_size

LABEL_BYTES = 100  # what a container takes for each frequency or time, as a list


def check_freqs(freqs: Any, sfreq: float, bytes_each: float) -> np.ndarray:
    """Require frequencies up to Nyquist's, and the memory that each one takes.

    None gives 129 even ones.
    """
    freqs = np.linspace(0, sfreq / 2, 129) if freqs is None else freqs
    check_size(
        "len(freqs)",
        len(freqs) if isinstance(freqs, Sequence) else np.size(freqs),
        lambda n: n * (bytes_each + LABEL_BYTES),
        most=MAX_COUNT,
    )
    values = np.atleast_1d(np.asarray(freqs, float))
    inside = (values >= 0) & (values <= sfreq / 2 * (1 + 1e-9))
    if values.ndim != 1 or not len(values) or not inside.all():
        raise ValueError(
            f"freqs must be a list within 0 to {sfreq / 2:g} Hz, got {freqs}."
        )
    return values


def make_container(
    data: np.ndarray,
    names: list[str],
    method: str,
    freqs: np.ndarray | None = None,
    times: np.ndarray | None = None,
    **attributes: Any,
) -> Any:
    """Wrap data of shape (n_nodes, n_nodes[, n_freqs][, n_times]) in a stock class."""
    import mne_connectivity

    axes = {
        k: list(v) for k, v in dict(freqs=freqs, times=times).items() if v is not None
    }
    prefix = {
        (): "",
        ("freqs",): "Spectral",
        ("times",): "Temporal",
        ("freqs", "times"): "SpectroTemporal",
    }[tuple(axes)]
    return getattr(mne_connectivity, f"{prefix}Connectivity")(
        data.reshape(len(names) ** 2, *data.shape[2:]),
        n_nodes=len(names),
        names=list(names),
        method=method,
        **axes,
        **attributes,
    )
