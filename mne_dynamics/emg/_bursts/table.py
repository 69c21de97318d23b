"""The bursts that were found, and what is kept of their channels."""

from dataclasses import dataclass, field

import numpy as np

from .._trace import Columns, Trace, decibels, empty


@dataclass
class Muscle:
    """A channel or a pair, with what plots and corrections need of it."""

    name: str
    code: int
    channels: list[str]
    trace: Trace = field(default_factory=Trace)  # cleaned, in the unit of the recording
    statistic: np.ndarray = empty()  # these three as in Detection
    threshold: np.ndarray = empty()
    components: np.ndarray = empty()


@dataclass
class Table(Columns):
    """A row for each burst in each epoch."""

    code: np.ndarray  # of the channel
    limits: np.ndarray  # (n_rows, 2), data indices: the first, and one after the last
    confidence: np.ndarray
    uncertainty: np.ndarray  # s
    snr: np.ndarray  # dB
    kept: np.ndarray  # False if the channel has confirming events and none followed
    corrected: np.ndarray  # whether the user moved or drew it
    delay: np.ndarray  # s to the confirming event, or NaN

    @classmethod
    def drawn(cls, code: int, limits: np.ndarray, power: np.ndarray) -> "Table":
        """List bursts that are taken as certain, given the power they add to rest."""
        ones, snr = np.ones(len(power), int), decibels(np.maximum(power, 0.1))
        rated = 1.0 * ones, 0.0 * ones, snr
        return cls(code * ones, limits, *rated, ones > 0, ones > 0, np.nan * ones)

    @classmethod
    def stack(cls, tables: list["Table"]) -> "Table":
        """Put tables together, in the order of onsets and then of codes."""
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        table = cls(*map(np.concatenate, columns))
        return table[np.lexsort([table.code, table.limits[:, 0]])]
