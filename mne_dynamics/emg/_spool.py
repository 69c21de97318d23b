"""The cleaned signals of many channels, kept in a temporary file."""

import tempfile
from typing import IO

import numpy as np

from ._bursts import Muscle

_IN_MEMORY = 4e6  # bytes, which are not worth a file


class Spool:
    """Collects what is kept of each channel, so that memory does not grow with them.

    The file is mapped into memory, and has no name. It goes with the last array.
    """

    def __init__(self, n_channels: int) -> None:
        self._n_channels, self._moved = n_channels, list[tuple[Muscle, int]]()
        self._file: IO[bytes] | None = None

    def add(self, muscle: Muscle) -> None:
        """Take a channel. A lone one stays in memory, as no other needs its room."""
        data, count = muscle.trace.data, self._n_channels
        if count > 1 and 2 * data.nbytes * count > _IN_MEMORY:
            try:
                self._file = self._file or tempfile.TemporaryFile()
                self._file.writelines([data.data, muscle.statistic.data])
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"The cleaned EMG cannot be written to a temporary file ({error}). "
                    "Name a folder with more room in TMPDIR, or use find_emg_events, "
                    "which keeps none."
                ) from error
            self._moved.append((muscle, len(data)))
            muscle.trace.data = muscle.statistic = np.empty(0)

    def close(self) -> None:
        """Give the channels their signals back."""
        if self._file is not None:
            with self._file:
                rest = np.asarray(np.memmap(self._file, np.float32, "c"))
            for muscle, size in self._moved:
                muscle.trace.data, muscle.statistic, rest = np.split(
                    rest, [size, 2 * size]
                )
