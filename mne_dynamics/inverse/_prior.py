"""Learning where and when a stimulus-locked response is likely.

The response has the prior covariance ``diag(variances) ⊗ K``. K is a weighted sum
of Gaussian bumps of several widths. Variances and weights are learned from the
sensor average by sparse Bayesian learning with multiplicative updates, together
with the spectrum of the noise in each whitened component.

All of this happens in the cosine domain, where stationary noise is close to
independent. Each eigenvector of K is then one small problem over components.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.ndimage import gaussian_filter1d

from ._model import Head

_N_ITER = 40
_MAX_RESOLUTION = 512  # independent time points in a response
_FLOOR = 1e-3  # of the largest variance: what sources without evidence keep
_KEPT = 0.99  # of the power of the normalised gain, in the components that are used


@dataclass
class ResponsePrior:
    """The prior covariance of a response."""

    variances: np.ndarray  # (n_sources,)
    basis: np.ndarray  # (n_lags, n_basis), a root of K


def learn_prior(
    head: Head,
    averages: np.ndarray,
    window: slice,
    step: int,
    sparsity: float,
    spectra: Callable[[np.ndarray], np.ndarray] | None,
) -> ResponsePrior:
    """Learn one prior for the (n_conditions, n_times, n_components) averages.

    Each condition is learned alone, so that none dilutes another's evidence.
    Pooling them makes the estimator the same for all, and contrasts fair.
    ``spectra`` gives the components' noise at frequencies in cycles a sample, if it
    is known from the single trials.
    """
    n_sources, n_ori, _ = head.frames.shape
    gain = head.root(np.ones(n_sources), head.gain.T).reshape(n_sources, n_ori, -1)
    norms = np.sum(gain**2, axis=(1, 2))
    norms = np.maximum(norms, 1e-6 * norms.max())
    gain /= np.sqrt(norms)[:, None, None]
    share = np.cumsum(np.sum(gain**2, axis=(0, 1))) / n_sources
    gain = np.ascontiguousarray(gain[..., : np.searchsorted(share, _KEPT) + 1])
    # Currents far larger than the rest need more evidence.
    penalty = (sparsity - 1) * (1 + 0.01 * np.median(norms) / norms)

    n_lags = window.stop - window.start
    step = max(step, -(-n_lags // _MAX_RESOLUTION))
    first = max(window.start - n_lags, 0)
    bumps = _bumps(n_lags, step)
    padded = np.zeros((len(averages[0, first : window.stop + n_lags]), len(bumps.T)))
    padded[window.start - first : window.stop - first] = bumps
    n_freqs = -(-len(padded) // step)
    atoms = dct(padded, axis=0, norm="ortho")[:n_freqs]

    known = None
    if spectra is not None:
        freqs = np.maximum(np.arange(n_freqs), 0.5) / (2 * len(padded))
        known = spectra(freqs)[: gain.shape[2]]
        known += 1e-4 * known.mean()
    variances, roots = np.zeros(n_sources), []
    for average in averages:
        kept = average[first : window.stop + n_lags, : gain.shape[2]].T
        data = dct(kept, norm="ortho")[:, :n_freqs]
        found, evidence, mixing = _learn(gain, data, atoms, penalty, known)
        # The penalty has shrunk the sources that it spared by about its own size.
        found = sparsity * _blur(found / np.sqrt(norms), head) / np.sqrt(norms)
        floor = evidence**4
        found += _FLOOR * np.max(found * norms) / np.max(floor * norms) * floor
        root = bumps @ mixing
        size = np.sum(root**2) / n_lags
        variances += found * size / len(averages)
        roots.append(root / np.sqrt(size * len(averages)))
    vectors, values, _ = np.linalg.svd(np.hstack(roots), full_matrices=False)
    keep = values > 1e-4 * values[0]
    return ResponsePrior(variances, vectors[:, keep] * values[keep])


def _blur(variances: np.ndarray, head: Head) -> np.ndarray:
    """Share each variance with the neighbours: true sources lie off the grid."""
    blurred = np.zeros_like(variances)
    for source in np.flatnonzero(variances):
        squared = np.sum((head.points - head.points[source]) ** 2, axis=1)
        weights = np.exp(-0.5 * np.minimum(squared / head.spacing**2, 200))
        blurred += variances[source] * weights / weights.sum()
    return blurred


def _bumps(n_lags: int, step: int) -> np.ndarray:
    """Make Gaussian bumps whose widths double from the finest that data resolve."""
    lags, width = np.arange(n_lags)[:, None], 0.6 * step
    columns: list[np.ndarray] = []
    spacing = float(step)
    while not columns or width < n_lags / 4:
        centers = np.linspace(0, n_lags - 1, int(np.ceil((n_lags - 1) / spacing)) + 1)
        columns.append(np.exp(-0.5 * np.minimum(((lags - centers) / width) ** 2, 100)))
        spacing, width = max(width, step), 2 * width
    return np.hstack(columns)


def _smooth_spectra(power: np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """Average power over neighbouring components and frequencies.

    The constant term stands apart, since it holds any offset. Known spectra add
    the detail that averaging would blur; those of a short baseline are too coarse to
    be trusted further.
    """
    position = np.sqrt(np.arange(1, len(power) + 1))
    weights = np.exp(-0.5 * ((position[:, None] - position) / 0.8) ** 2)
    shape = 1 if known is None else known
    spectra = weights / weights.sum(axis=1, keepdims=True) @ (power / shape)
    width = max(1.0, power.shape[1] / 128)
    spectra[:, 1:] = gaussian_filter1d(spectra[:, 1:], width, axis=1)
    # Data less their own mean have no constant term, which is not to say no noise.
    spectra[:, 0] = spectra[:, :2].max(axis=1)
    return spectra * shape


def _learn(
    gain: np.ndarray,
    data: np.ndarray,
    atoms: np.ndarray,
    penalty: np.ndarray,
    known: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit one average of shape (n_components, n_freqs).

    Returns each source's variance and evidence (observed over expected power), and
    the combinations of atoms that make a root of K.
    """
    n_sources, _, n_components = gain.shape
    # Neither noiseless data nor an empty stop band may be trusted without limit.
    floor = 1e-4 * np.mean(data[:, 1:] ** 2) + 1e-12 * np.mean(data**2)
    noise = _smooth_spectra(data**2, known) + floor
    pooled = noise.mean(axis=0)
    norms = np.sqrt((atoms**2).T @ (1 / pooled))
    atoms = atoms / norms
    # Start with equal variance for each atom in time, so that smooth ones lead.
    weights = np.sum(atoms**2, axis=0) ** 0.5
    weights /= weights.sum()
    variances = np.full(n_sources, 300 / n_sources)
    active = np.arange(n_sources)
    fitted = np.zeros_like(data)
    for iteration in range(_N_ITER + 1):
        last = iteration == _N_ITER
        rows = gain[active]
        scaled = (rows * np.sqrt(variances[active])[:, None, None]).reshape(
            -1, n_components
        )
        M = scaled.T @ scaled
        leverage = np.diag(M) / np.sum(1 / noise, axis=1)
        pooled = np.sqrt(leverage.sum() / (leverage @ (1 / noise)))[:, None]
        root = atoms * np.sqrt(weights) / pooled
        values, vectors = np.linalg.eigh(root @ root.T)
        seen = values * np.sum(np.diag(M) * np.mean(pooled.T**2 / noise, axis=1))
        keep = (values > 1e-3 * values[-1]) | (seen > (0.1 if last else 1))
        values, vectors = values[keep], vectors[:, keep]
        filters, patterns = vectors / pooled, vectors * pooled
        level = 1 / ((1 / noise) @ patterns**2)
        target = fitted @ filters + level * (((data - fitted) / noise) @ patterns)
        precision = np.linalg.inv(
            M * values[:, None, None] + level.T[:, :, None] * np.eye(n_components)
        )
        a = np.einsum("kij,jk->ik", precision, target)
        fitted = (M @ a * values) @ patterns.T

        flat = (gain if last else rows).reshape(-1, n_components)
        observed = np.sum((flat @ (a * np.sqrt(values))) ** 2, axis=1)
        expected = np.einsum(
            "ij,ij->i", flat @ np.tensordot(values, precision, 1), flat
        )
        observed, expected = (
            x.reshape(-1, gain.shape[1]).sum(1) for x in (observed, expected)
        )
        evidence = observed / np.maximum(expected, 1e-12 * expected.max())
        if last:
            break
        threshold = 1 + penalty[active] * min(iteration / 5, 1)
        variances[active] *= (evidence / threshold) ** 0.75
        variances[variances < 1e-4 * variances.max()] = 0
        active = np.flatnonzero(variances)
        # With no response at all, stop shrinking once nothing is left to see.
        variances *= max(1, 0.1 / variances.sum())

        overlap = filters.T @ atoms
        observed = np.sum((a.T @ M @ a @ overlap) * overlap, axis=0)
        expected = np.einsum("kij,ij->k", precision, M) @ overlap**2
        ratio = np.maximum(observed, 0) / (expected + 1e-12 * expected.max())
        weights *= (ratio * (weights @ expected) / (weights @ observed)) ** 0.25
        weights += 1e-3 * weights.mean()
        weights /= weights.sum()

        uncertain = level - level**2 * np.einsum("kii->ik", precision)
        power = (data - fitted) ** 2 + np.maximum(uncertain, 0) @ (patterns**2).T
        noise = _smooth_spectra(power, known) + floor
    mixing = root.T @ vectors / np.sqrt(values) * (np.sqrt(weights) / norms)[:, None]
    return variances, evidence, mixing
