"""The parameters of the coupled process, and which of them the user holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.checks import check_number, check_option
from .transition import CoupledHead


@dataclass(kw_only=True)
class Parameters:
    """A background of one process, whose sources may be coupled."""

    alpha: np.ndarray  # (n_kernels,)
    q: np.ndarray  # (n_sources,), the process noise
    noise: np.ndarray  # (n_components,), the diagonal of R
    initial_scale: float  # the initial covariance over Q
    # (n_states, n_inputs): B at each lag of each condition, then the initial mean.
    inputs: np.ndarray


@dataclass
class Held:
    """The values that a user fixes. None is learned."""

    alpha: np.ndarray | None
    q: np.ndarray | None
    inputs: np.ndarray
    free_inputs: np.ndarray  # (n_inputs,), which columns of them are learned
    learn_noise: bool


def _array(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.shape != shape:
        raise ValueError(
            f"{name} must be numbers of shape {shape}, {meaning}, got "
            f"{array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity: give finite values.")
    return array.astype(float)


def hold(
    head: CoupledHead, shape: tuple[int, int], settings: dict[str, Any], center: bool
) -> Held:
    """Check the settings for a fit of (n_conditions, n_lags) stimuli."""
    alpha, q = settings["alpha"], settings["process_noise"]
    n_kernels, n_states = len(head.kernels.scales) + 1, head.gain.shape[1]
    if alpha is not None:
        if np.ndim(alpha) == 0:
            alpha = check_number("alpha", alpha) * np.eye(n_kernels)[0]
        alpha = _array("alpha", alpha, (n_kernels,), "one more than length_scales")
        if (radius := head.kernels.radius(alpha)) >= 1:
            raise ValueError(
                f"alpha gives unstable dynamics, of spectral radius {radius:.3g}. "
                "Scale it down until that is below 1."
            )
    if q is not None:
        q = np.full(len(head.depth), q) if np.ndim(q) == 0 else q
        q = _array("process_noise", q, head.depth.shape, "one for each source")
        if q.min() <= 0:
            raise ValueError(f"process_noise must be positive, got {q.min():g}.")

    effect, initial = settings["input_effect"], settings["initial_state"]
    n_inputs = 1 if center or effect is None else shape[0] * shape[1] + 1
    inputs, learned = np.zeros((n_states, n_inputs)), np.zeros(n_inputs, bool)
    if isinstance(effect, str):
        learned[:-1] = True
    elif effect is not None:
        full, meaning = (shape[0], n_states, shape[1]), "conditions by states by lags"
        effect = _array("input_effect", effect, full, meaning)
        inputs[:, :-1] = np.hstack(list(effect))
    if isinstance(initial, str):
        check_option("initial_state", initial, ("learn",))
        learned[-1] = True
    elif initial is not None:
        inputs[:, -1] = _array("initial_state", initial, (n_states,), "one a state")
    return Held(alpha, q, inputs, learned, bool(settings["learn_noise"]))
