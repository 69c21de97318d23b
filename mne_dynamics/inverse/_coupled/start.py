"""A cheap start for EM, from a model that is independent over components."""

import numpy as np
from scipy.fft import dct
from scipy.optimize import minimize

from .._em import noise_groups
from .._inputs.design import Batch
from .parameters import Held, Parameters
from .transition import MAX_RADIUS, CoupledHead

_MAX_FREQS = 256  # enough for a spectrum of one pole


def start_parameters(head: CoupledHead, batches: list[Batch], held: Held) -> Parameters:
    """Fit uncoupled sources of one level by Whittle's likelihood.

    That model is independent over the components, which are the eigenvectors of
    the depth-weighted gain.
    """
    alpha, q = held.alpha, held.q
    n_freqs = min(max(len(batch.data) for batch in batches), _MAX_FREQS)
    power, count = np.zeros((n_freqs, len(head.gain))), np.zeros((n_freqs, 1))
    for batch in batches:
        n_times, n_segments, _ = batch.data.shape
        bins = np.arange(n_times) * n_freqs // n_times
        np.add.at(
            power, bins, np.sum(dct(batch.data, axis=0, norm="ortho") ** 2, axis=1)
        )
        np.add.at(count, bins, n_segments)
    level = power.sum() / count.sum() / len(head.gain)
    shape = head.depth if q is None else q
    seen = np.sum(head.root(shape, head.gain.T) ** 2, axis=0)
    groups = noise_groups(len(seen))
    cosine = np.cos(np.pi * (np.arange(n_freqs)[:, None] + 0.5) / n_freqs)

    def misfit(values: np.ndarray) -> float:
        a, noise = np.tanh(values[0]), np.exp(values[2:])[groups]
        spectra = np.exp(values[1]) * seen / (1 + a**2 - 2 * a * cosine) + noise
        return np.sum(count * np.log(spectra / level) + power / spectra) / count.sum()

    def around(center: float, below: float, above: float) -> tuple[float, ...]:
        return center, center - below, center + above

    most = np.arctanh(MAX_RADIUS)
    a = (0, -most, most) if alpha is None else around(np.arctanh(alpha[0]), 0, 0)
    scale = around(np.log(0.3 * level / seen.mean()), 8, 8) if q is None else (0, 0, 0)
    noise = around(np.log(level), 12, 5) if held.learn_noise else (0, 0, 0)
    table = np.array([a, scale, *[noise] * (groups[-1] + 1)], float)
    best = minimize(misfit, table[:, 0], bounds=table[:, 1:], tol=1e-12).x
    if alpha is None:
        alpha = np.tanh(best[0]) * np.eye(len(head.kernels.scales) + 1)[0]
    noise_levels = np.exp(best[2:])[groups]
    first = np.concatenate([batch.data[0] for batch in batches])
    scales = np.geomspace(0.1, 10 / (1 - alpha[0] ** 2), 30)
    variances = np.exp(best[1]) * seen * scales[:, None] + noise_levels
    misfits = np.sum(np.log(variances) + np.mean(first**2, axis=0) / variances, axis=1)
    return Parameters(
        alpha=alpha,
        q=np.exp(best[1]) * shape,
        noise=noise_levels,
        initial_scale=float(scales[misfits.argmin()]),
        inputs=held.inputs,
    )
