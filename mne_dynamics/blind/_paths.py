"""The open-loop paths, and their model reduction.

Every path of the innovation model has all its states, most of which fit only noise.
Each is replaced by the simplest ratio of polynomials that it does not significantly
differ from, with frequencies weighted by how well the data determine them.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import signal

from ._realization import Innovations

FREQS = (np.arange(256) + 0.5) / 512
# The terms of a numerator and of a denominator: short ratios, and finite responses.
_LONGEST = 16
_FORMS = [*product(range(1, 5), range(5)), *product(range(5, _LONGEST + 1), [0])]
Ratio = tuple[np.ndarray, np.ndarray]


@dataclass
class Paths:
    """An innovation model, with the paths that could be made simpler."""

    model: Innovations
    ratios: dict[tuple[int, int], Ratio]  # by source and target

    def responses(self, freqs: np.ndarray) -> np.ndarray:
        """Get the paths as [source, target, frequency], in cycles a sample."""
        values = self.model.responses(freqs)
        for link, ratio in self.ratios.items():
            values[link] = signal.freqz(*ratio, freqs, fs=1)[1]
        return values

    def impulses(self, n_times: int) -> np.ndarray:
        """Get the same as [source, target, lag], from lag 0."""
        values = self.model.impulses(n_times)
        for link, ratio in self.ratios.items():
            values[link] = signal.lfilter(*ratio, signal.unit_impulse(n_times))
        return values

    def matrices(self, source: int, target: int) -> tuple[np.ndarray, ...]:
        """Get A, B and C of one path, or of a noise filter less its direct term."""
        if source == target or (source, target) not in self.ratios:
            model = self.model
            return model.open_loop(target), model.B[:, [source]], model.C[[target]]
        return ratio_matrices(self.ratios[source, target])


def is_stable(polynomial: np.ndarray) -> bool:
    """Tell whether all roots lie within the unit circle."""
    return bool(abs(np.roots(polynomial)).max(initial=0) < 1)


def ratio_matrices(ratio: Ratio) -> tuple[np.ndarray, ...]:
    """Get A, B and C of a ratio that has no direct term."""
    size = max(map(len, ratio))
    b, a = (np.pad(taps, (0, size - len(taps))) for taps in ratio)
    A = np.vstack([-a[1:], np.eye(size - 2, size - 1)])
    return A, np.eye(size - 1, 1), b[None, 1:]


def _fit_ratio(
    path: np.ndarray,
    roots: np.ndarray,
    powers: np.ndarray,
    delay: int,
    n_b: int,
    n_a: int,
) -> tuple[float, Ratio]:
    """Fit by Sanathanan and Koerner's iteration, and give the weighted misfit."""
    above, below = powers[:, delay : delay + n_b], powers[:, 1 : n_a + 1]
    design, denominator = np.hstack([above, -path[:, None] * below]), np.ones(len(path))
    for _ in range(4 if n_a else 1):
        weighted = design.conj().T * (roots / abs(denominator)) ** 2
        gram = (weighted @ design).real
        gram += 1e-12 * np.trace(gram) * np.eye(len(gram))
        taps = np.linalg.solve(gram, (weighted @ path).real)
        denominator = 1 + below @ taps[n_b:]
    misfit = np.sum(abs(roots * (path - above @ taps[:n_b] / denominator)) ** 2)
    return float(misfit), (np.r_[np.zeros(delay), taps[:n_b]], np.r_[1, taps[n_b:]])


def reduce_paths(
    model: Innovations, count: int, horizon: int, noise: np.ndarray
) -> Paths:
    """Choose each path's form by Hannan and Quinn's criterion, for so many samples.

    ``noise`` is the variance of the white noise through which each site is seen.
    """
    responses, n = model.responses(FREQS), len(model.C)
    own = np.einsum("iif->if", responses) * np.sqrt(np.diag(model.cov))[:, None]
    feedback = responses.T * (1 - np.eye(n))
    # The power that each site has from each site's noise.
    shares = abs(np.linalg.inv(np.eye(n) - feedback) * own.T[:, None]) ** 2
    powers = np.exp(-2j * np.pi * np.outer(FREQS, np.arange(horizon + _LONGEST + 1)))
    penalty, ratios = 2 * np.log(np.log(count)), {}
    for source, target in np.argwhere(1 - np.eye(n)).tolist():
        # Only what the source has of its own tells this path from the others.
        path, excitation = responses[source, target], shares[:, source, source]
        # Noise hides a share of that, which then disturbs the target as its own does.
        seen = excitation / (excitation + noise[source])
        hidden = noise[target] + abs(path) ** 2 * seen * noise[source]
        roots = np.sqrt(seen * excitation / (abs(own[target]) ** 2 + hidden))
        roots *= np.sqrt(count / len(FREQS))
        best, whole = np.sum(abs(roots * path) ** 2), penalty * 2 * len(model.A)
        ratio = np.zeros(2), np.ones(1)
        if best > penalty * 2 + len(model.A):
            impulse = abs((powers[:, 1 : horizon + 1].conj().T @ path).real)
            latest = int(np.argmax(impulse > 0.5 * impulse.max())) + 1
            delays = sorted({1, *range(max(latest - 7, 1), latest + 1)})
            for delay, form in product(delays, _FORMS):
                if (cost := penalty * (sum(form) + 1)) < best:
                    misfit, found = _fit_ratio(path, roots, powers, delay, *form)
                    if misfit + cost < best and is_stable(found[1]):
                        best, ratio = misfit + cost, found
        if best < whole:
            ratios[source, target] = ratio
    return Paths(model, ratios)
