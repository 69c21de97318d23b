"""The cleaned signals of many channels, kept in a temporary file."""

import tempfile
from dataclasses import replace
from typing import IO

import numpy as np

from ._bursts import Muscle

_IN_MEMORY = 4e6  # bytes, which are not worth a file


class Spool:
    """Collects what is kept of each channel, so that memory does not grow with them.

    The file is mapped into memory, and has no name. It goes with the last array.
    """

    def __init__(self, n_channels: int) -> None:
        self._n_channels, self._muscles = n_channels, list[Muscle]()
        self._file: IO[bytes] | None = None
        self._places: list[tuple[int, int, int]] = []  # muscle, offset and samples

    def add(self, muscle: Muscle) -> None:
        """Take a channel. A lone one stays in memory, as no other needs its room."""
        data, count = muscle.trace.data, self._n_channels
        if count > 1 and 2 * data.nbytes * count > _IN_MEMORY:
            try:
                self._file = self._file or tempfile.TemporaryFile()
                self._places.append((len(self._muscles), self._file.tell(), len(data)))
                self._file.writelines([data.data, muscle.statistic.data])
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"The cleaned EMG cannot be written to a temporary file ({error}). "
                    "Name a folder with more room in TMPDIR, or use find_emg_events, "
                    "which keeps none."
                ) from error
            trace = replace(muscle.trace, data=np.empty(0))
            muscle = replace(muscle, trace=trace, statistic=np.empty(0))
        self._muscles.append(muscle)

    def close(self) -> list[Muscle]:
        """Give the channels back."""
        if self._file is not None:
            with self._file:
                whole = np.asarray(np.memmap(self._file, np.float32, "c"))
            for k, offset, size in self._places:
                both = whole[offset // whole.itemsize :][: 2 * size].reshape(2, size)
                self._muscles[k].trace.data, self._muscles[k].statistic = both
        return self._muscles
