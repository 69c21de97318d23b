"""The variance of rest through a trace, and whitening by rest's colour."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .._frames import Frames
from .._trace import ENOUGH, MAX_ESTIMATES, Trace, blocks, causal, decibels, moving_mean
from .floor import WINDOW, find_floor
from .heart import cardiac_variance

# Independent samples that a level needs. With fewer, chance alone gives dips as deep as
# the rest between two bursts, so all of the floor's times are stretched to hold them.
_MIN_INDEPENDENT = 14
_ORDER, _MEMORY = 10, 0.02  # lags and seconds, at most, of the model of rest
_RIDGE = 3e-3  # of the variance, so that no band is raised by more than 25 dB
_MIN_BLOCK = 32  # samples, which resolve its spectrum
_POLE = 0.7  # which narrows the notch at the end of the band


@dataclass
class Rest:
    """A trace, and frame by frame the rest that lies under it."""

    trace: Trace
    frames: Frames
    variance: np.ndarray  # of rest
    power: np.ndarray  # of the trace, over that variance
    quiet: np.ndarray  # whether a frame is surely rest
    redundancy: float  # the samples that tell as much of the variance as a white one

    def scaled(self) -> tuple[Trace, np.ndarray]:
        """Give the trace with unit variance at rest, and the samples that are rest."""
        scale = self.frames.by_sample(np.sqrt(self.variance, dtype=float))
        trace = replace(self.trace, data=self.trace.data / scale)
        return trace, self.frames.by_sample(self.quiet)


def find_rest(trace: Trace, frames: Frames, max_duration: float) -> Rest:
    """Follow the changing noise floor of a trace."""
    power, redundancy = frames.power(trace.data), find_redundancy(trace)
    power /= (variance := cardiac_variance(power, trace.beats, frames))
    stretch = max(_MIN_INDEPENDENT * redundancy / trace.sfreq / WINDOW, 1)
    width = frames.count(stretch * WINDOW)
    hop = min(len(power) // MAX_ESTIMATES + 1, (width + 1) // 2)
    chosen = frames.every(hop)
    unit = np.median(power[chosen]) or power.mean()
    levels = moving_mean(power, width)[chosen] / unit
    floor, quiet = find_floor(
        decibels(levels), stretch * frames.rate / hop, max_duration / stretch
    )
    floor = 10 ** (floor / 10)
    # From the median power to the mean, which an odd frame must not move.
    floor *= unit * np.mean(np.clip(levels[quiet] / floor[quiet], 0.1, 10))
    counts = np.diff(np.r_[0, chosen[1:], len(power)])
    floor, quiet = np.repeat(floor, counts), np.repeat(quiet, counts)
    power /= floor
    variance *= floor
    return Rest(trace, frames, variance, power, quiet, redundancy)


def find_redundancy(trace: Trace, part: slice = slice(None)) -> float:
    """Count the samples of rest that tell as much of its variance as a white one."""
    if trace.envelope:
        return 1.0
    x, size = trace.data[part], max(trace.samples(2 * WINDOW), _MIN_BLOCK)
    redundancy = _redundancy(blocks(x, size))
    # A block must hold enough independent samples to resolve a narrow band.
    if size < (needed := int(_MIN_BLOCK * redundancy)) < len(x) / 5:
        redundancy = _redundancy(blocks(x, needed))
    return redundancy


def _redundancy(x: np.ndarray) -> float:
    """Get 1 + 2 * the sum of the squared autocorrelations of the quietest blocks."""
    x = x[:: x.size // (5 * ENOUGH) + 1]
    x = x[np.argsort(np.vecdot(x, x))[: len(x) // 5 + 2]]
    x = x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-20)
    # By Parseval, that is the mean square of the spectrum over its squared mean.
    spectrum = np.mean(abs(fft.fft(x)) ** 2, axis=0)
    ratio = np.mean(spectrum**2) / (np.mean(spectrum) ** 2 + 1e-20) / (1 + 1 / len(x))
    return max(float(ratio), 1.0)


def whiten(rest: Rest) -> Trace:
    """Take the errors of an autoregressive model of rest, which is causal.

    The ridge keeps empty bands, where a filter has left only ringing, from being
    raised. A narrow notch at the end of the band removes the ringing that resampling
    spreads before each burst.
    """
    trace, frames = rest.trace, rest.frames
    if trace.envelope:
        return trace
    order = min(_ORDER, trace.samples(_MEMORY))
    quiet = frames.every(rest.quiet.sum() * frames.size // ENOUGH + 1)
    quiet = quiet[rest.quiet[quiet]]
    rows = frames.starts[quiet, None] + np.arange(frames.size)
    first = trace.edges[frames.span_of(quiet), None] + order
    usable = (rows >= first) & (rows < frames.starts[quiet + 1, None])
    scale = np.broadcast_to(rest.variance[quiet, None] ** 0.5, rows.shape)[usable]
    rows = rows[usable]
    lagged = np.array([trace.data[rows - k] / scale for k in range(order + 1)])
    gram = (lagged @ lagged.T).astype(float)
    gram += _RIDGE * max(gram[0, 0], 1) * np.eye(order + 1)
    taps = np.r_[1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0])].astype(np.float32)
    zeros = np.array([-1.0])
    if (share := 2 * trace.band / trace.sfreq) < 1:
        zeros = np.exp([1j * np.pi * share, -1j * np.pi * share] * 2)
    notch = np.poly(zeros), np.poly(_POLE**share * zeros)

    def errors(x: np.ndarray) -> np.ndarray:
        white = np.convolve(x, taps)[: len(x)]
        white[:order] = np.resize(white[order : 2 * order], order)[::-1]
        return causal(*notch, white)

    return trace.map(errors)
