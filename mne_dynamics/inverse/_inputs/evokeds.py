"""Several averages of one subject, as one recording."""

from collections.abc import Sequence

import mne
import numpy as np

from ..._data.subspace import make_projector
from ..._data.whitening import check_same_compensation
from ..._utils.checks import check_average, check_type, list_names


class Evokeds:
    """Averages that share their channels, projectors and times."""

    def __init__(self, evokeds: Sequence[mne.Evoked]) -> None:
        if not len(evokeds):
            raise ValueError("The list is empty: give one Evoked or more.")
        for evoked in evokeds:
            check_type("Each item of the list", evoked, mne.Evoked, "an Evoked")
            check_average(evoked, with_nave=True)
        first = evokeds[0]
        self.evokeds, self.times, self.baseline = evokeds, first.times, first.baseline
        self.info = first.info.copy()
        self.info["bads"] = sorted({bad for e in evokeds for bad in e.info["bads"]})
        self.naves = np.array([evoked.nave for evoked in evokeds], float)
        self.names = [e.comment or str(k) for k, e in enumerate(evokeds, 1)]
        for name, evoked in zip(self.names[1:], evokeds[1:], strict=True):
            if cause := self._mismatch(evoked):
                raise ValueError(
                    f"The averages {self.names[0]!r} and {name!r} differ in {cause}."
                )
            check_same_compensation(evoked.info, first.info)

    def _mismatch(self, evoked: mne.Evoked) -> str | None:
        if not same_times(evoked.times, self.times):
            return "their times. Crop and resample them alike"
        if odd := sorted(set(evoked.ch_names) ^ set(self.info["ch_names"])):
            return f"the channels {list_names(odd)}. Use mne.equalize_channels"
        good = [name for name in evoked.ch_names if name not in self.info["bads"]]
        ours, its = (make_projector(i["projs"], good) for i in (self.info, evoked.info))
        if not np.allclose(ours, its, atol=1e-4):
            return "their projectors. Give them the same ones"
        return None

    def check_names(self) -> None:
        """Refuse averages that could not be asked for by name."""
        if twice := sorted({n for n in self.names if self.names.count(n) > 1}):
            raise ValueError(
                f"Several averages have the comment {list_names(twice)}, which names "
                "the condition. Give each a comment of its own."
            )


def same_times(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether two time axes agree, to within a tenth of a sample."""
    step = np.ptp(a) / max(len(a) - 1, 1)
    return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=0.1 * step + 1e-9)
