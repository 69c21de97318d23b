"""A trace cut into short frames, on which power is followed and judged."""

import numpy as np

from ._trace import Trace

_FRAME = 0.01  # s, the length of one motor unit's potential
_MIN_SAMPLES = 3  # in a frame, as the square of fewer says little of their variance


class Frames:
    """Frames that keep step with the recording's clock, and end where spans do.

    Cropping a recording, or cutting it into epochs, thus leaves them where they are.
    """

    def __init__(self, trace: Trace) -> None:
        self.size = size = max(trace.samples(_FRAME), _MIN_SAMPLES)
        self.rate = trace.sfreq / size
        cuts, self._first_ticks = [], (trace.ticks + size // 2) // size
        for start, stop, tick in zip(
            trace.edges, trace.edges[1:], trace.ticks, strict=False
        ):
            # Less than half a frame joins its neighbour.
            first = start + (size + 1) // 2
            first += (start - first - tick) % size
            cuts.append(np.r_[start, first : stop - size // 2 : size])
        self.starts = np.concatenate([*cuts, trace.edges[-1:]])  # and the last end
        self.edges = np.cumsum([0, *map(len, cuts)])  # where the spans meet

    def count(self, seconds: float) -> int:
        """Count the frames in a duration, at least one."""
        return max(round(seconds * self.rate), 1)

    def every(self, step: int) -> np.ndarray:
        """Choose one in so many frames, by the clock, so that cropping keeps them."""
        spans = zip(self.edges, self.edges[1:], self._first_ticks, strict=False)
        return np.concatenate([np.arange(a + -t % step, b, step) for a, b, t in spans])

    def of(self, samples: np.ndarray) -> np.ndarray:
        """Find the frame of each sample."""
        return np.searchsorted(self.starts, samples, "right") - 1

    def span_of(self, frames: np.ndarray) -> np.ndarray:
        """Find the span of each frame."""
        return np.searchsorted(self.edges, frames, "right") - 1

    def power(self, x: np.ndarray) -> np.ndarray:
        """Get the mean square of each frame."""
        power = np.add.reduceat(x * x, self.starts[:-1])
        power /= np.diff(self.starts)
        return power

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        """Give each sample the value of its frame."""
        return np.repeat(values, np.diff(self.starts))
