"""mne-connectivity's containers, which are imported only on use."""

from typing import Any

import numpy as np

from .checks import check_memory


def check_freqs(freqs: Any, sfreq: float) -> np.ndarray:
    """Require frequencies up to Nyquist's; None gives 129 even ones."""
    if freqs is None:
        return np.linspace(0, sfreq / 2, 129)
    values = np.atleast_1d(np.asarray(freqs, float))
    inside = (values >= 0) & (values <= sfreq / 2 * (1 + 1e-9))
    if values.ndim != 1 or not len(values) or not inside.all():
        raise ValueError(
            f"freqs must be a list within 0 to {sfreq / 2:g} Hz, got {freqs}."
        )
    return values


def check_size(n_nodes: int, n_values: int, complex_valued: bool) -> None:
    """Refuse at once a container that would not fit in memory."""
    check_memory(
        2 * 8.0 * (1 + complex_valued) * n_nodes**2 * n_values,
        f"{n_values} values for each pair of {n_nodes} channels",
        "Ask for fewer frequencies, windows or channels.",
    )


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
