"""Finding a link at a longer lag than a model has, in its errors.

A delay that is spread over many samples, as at a high rate, is small at each lag.
So the errors are also summed over 2, 4, 8, ... samples, and correlated at each scale.
Errors have shape (n_times, n_trials, n_signals).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats

from .lags import whitened

LATEST = 1.0  # s, beyond any delay of nerves
MOST_VALUES = 4_000_000  # that are worth passing in
_VALUES = 500_000  # that are searched at each scale
# Standard deviations, which chance reaches in no search made for a diagnostic. So sound
# data draw no warning, and are left exactly as they are.
CERTAIN = 6.0
_LEAST_CORRELATION = 0.05  # below which a missed link changes no result
_OVERRULING = 0.1  # the same at lags that a criterion has tried and turned down
_LEAST_LAGS = 12  # of which the median tells the level of chance


@dataclass(frozen=True)
class LateLink:
    """A peak in the correlation of two signals' errors."""

    evidence: float  # in standard deviations
    source: int
    target: int
    lag: int  # samples
    width: int  # samples, by about which the delay is spread


def find_late_link(
    errors: list[np.ndarray], first: int, last: int, tried: int = 0
) -> LateLink | None:
    """Find the link that stands out most, at the lags from first to last.

    Those up to ``tried`` were open to the model.
    """
    if not errors or errors[0].shape[2] < 2:
        return None
    last, width, found = min(last, max(map(len, errors)) // 2), 1, []
    # What trials have in common is their response.
    errors = [e - e.mean(axis=1, keepdims=True) * (e.shape[1] > 1) for e in errors]
    while last // width >= max(-(-first // width), _LEAST_LAGS):
        lags = -(-first // width), last // width, tried // width
        evidence, source, target, lag = _search(_some(errors), *lags)
        found.append(LateLink(evidence, source, target, lag * width, width))
        errors, width = [e[:-1:2] + e[1::2] for e in errors if len(e) > 3], 2 * width
    best = max(found, key=lambda link: link.evidence, default=None)
    return best if best and best.evidence > CERTAIN else None


def first_samples(blocks: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """Take about so many samples, as the first trials or the start of a long one."""
    for x in blocks:
        yield (x := x[:count, : -(-count // len(x))])
        if (count := count - x[..., 0].size) <= 0:
            return


def _some(errors: list[np.ndarray]) -> list[np.ndarray]:
    """Take the first errors, and make them uncorrelated at lag 0."""
    n = errors[0].shape[2]
    kept = list(first_samples(errors, _VALUES // n))
    mean = np.concatenate([e.reshape(-1, n) for e in kept]).mean(axis=0)
    # Clipping keeps two artefacts that follow each other from counting as a link.
    return [e.clip(-3, 3) for e in whitened([e - mean for e in kept])]


def _search(
    errors: list[np.ndarray], first: int, last: int, tried: int
) -> tuple[float, int, int, int]:
    """Give the evidence, source, target and lag of the best peak at one scale."""
    length, size = 3 * last, fft.next_fast_len(4 * last, real=True)
    parts = [e[k : k + length] for e in errors for k in range(0, len(e), length)]
    spectra = np.hstack([fft.rfft(part, size, 0) for part in parts])
    lags, unit = np.arange(1, last + 1), stats.halfnorm.median()
    counts = sum(np.maximum(len(part) - lags, 0) * part.shape[1] for part in parts)
    roots, power = np.sqrt(np.maximum(counts, 1)), np.sum(abs(spectra) ** 2, axis=1)
    # By Bartlett's formula, chance grows with the overlap of two spectra.
    power /= power.mean(axis=0)
    chance, best = np.sqrt(power.T @ power / len(power)), (0.0, 0, 0, 0)
    for source in range(spectra.shape[2]):
        cross = (spectra[:, None, :, source].conj() @ spectra)[:, 0]
        scores = abs(fft.irfft(cross, size, 0)[lags].T) / roots
        large = scores / roots > np.where(lags > tried, _LEAST_CORRELATION, _OVERRULING)
        # A line or a rhythm raises all lags alike.
        level = np.maximum(np.median(scores, axis=1) / unit, chance[source])
        scores *= large / np.maximum(level, 1)[:, None]
        scores[source], scores[:, : first - 1] = 0, 0
        target, at = np.unravel_index(scores.argmax(), scores.shape)
        best = max(best, (float(scores.max()), source, int(target), int(at) + 1))
    return best


def late_advice(link: LateLink, names: list[str], sfreq: float, reach: int) -> str:
    """Describe a link, and the rate at which ``reach`` lags would cover it."""
    rate = float(f"{sfreq * min(reach / (link.lag + 2 * link.width), 0.5):.2g}")
    return (
        f"The residuals show a link from {names[link.source]!r} to "
        f"{names[link.target]!r} at a lag of {link.lag} samples "
        f"({link.lag / sfreq:.3f} s), which the model does not reach. Resample "
        f"to {rate:g} Hz or less"
    )
