"""Raw, Epochs and time courses as clean segments, read a block at a time."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_number, list_names
from .._utils.limits import check_duration, check_size
from .._utils.log import warn
from .band import find_edge
from .instances import loaded_epochs
from .picks import pick_names, signal_types
from .segments import Segments
from .spans import Span, chunk_spans
from .subspace import without_rounding
from .whitening import channel_rows, check_live, checked_projector

_BLOCK_SIZE = 4_000_000  # values
_N_PROBED, _PROBE_LENGTH = 16, 1024  # trials and samples that show the band and storage
_TRIAL_EDGE = "EDGE trial"  # marks the joins in a Raw of trials that differ in length
# Channels of one type differ less in size than these, unless their units do. Those of
# an array have no type that would vouch for a common unit.
_UNLIKE_SENSORS, _UNLIKE_ARRAYS = 100, 10
_VERTEX = re.compile(r"(lh|rh|vol\d+) \d+")
_ESTIMATES = mne.SourceEstimate, mne.VolSourceEstimate, mne.MixedSourceEstimate


def as_instance(
    inst: Any,
    sfreq: float | None = None,
    names: Any = None,
    tmin: float | None = None,
    aligned: bool = False,
) -> Any:
    """Make Raw of one set of time courses, and Epochs of several.

    ``names`` may be labels. Raw starts at 0, so it drops ``tmin``. ``aligned``
    tells that trials will be averaged, so their first times must agree. Trials of
    unequal length are joined in a Raw, which a Series takes apart again.
    """
    if isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
        if sfreq is not None or names is not None or tmin is not None:
            raise ValueError(
                "sfreq and names go with arrays, as does tmin: Raw and Epochs have "
                "theirs."
            )
        return inst if isinstance(inst, mne.io.BaseRaw) else loaded_epochs(inst)
    items = list(inst) if isinstance(inst, list | tuple | Iterator) else [inst]
    tmin = 0.0 if tmin is None else check_number("tmin", tmin)
    if items and all(isinstance(item, _ESTIMATES) for item in items):
        _check_alike(items, sfreq, aligned)
        sfreq, tmin = items[0].sfreq, items[0].tmin
        # Names of vertices are never lent to other ones.
        if names is None or all(_VERTEX.fullmatch(str(name)) for name in names):
            names = _vertex_names(items[0])
        items = [item.data for item in items]
    if not items or not all(isinstance(item, np.ndarray) for item in items):
        raise TypeError(
            "inst must be Raw, Epochs, or scalar source estimates or arrays, got "
            f"{type(inst).__name__}."
        )
    shapes, lengths = sorted({item.shape for item in items}), []
    if len(shapes) > 1:
        if any(len(s) != 2 or s[0] != shapes[0][0] or not s[1] for s in shapes):
            raise ValueError(
                "Trials must have shape (n_signals, n_times), with the same signals "
                f"and some samples, got {shapes[:4]}."
            )
        lengths = [item.shape[1] for item in items]
    data = np.hstack(items) if lengths else np.array(items)
    data = data[0] if isinstance(inst, (np.ndarray, *_ESTIMATES)) else data
    if data.ndim not in (2, 3) or data.dtype.kind not in "iuf":
        raise ValueError(
            "Time courses must be real, of shape (n_signals, n_times) or (n_epochs, "
            f"n_signals, n_times), got {data.dtype} of shape {data.shape}."
        )
    if sfreq is None:
        raise ValueError("An array has no sampling rate: pass sfreq.")
    names = [
        str(name.name if isinstance(name, mne.Label | mne.BiHemiLabel) else name)
        for name in (range(data.shape[-2]) if names is None else names)
    ]
    if len(set(names)) != data.shape[-2] or len(names) != data.shape[-2]:
        raise ValueError(f"names must be {data.shape[-2]} different ones, got {names}.")
    info = mne.create_info(names, check_number("sfreq", sfreq, 0, strict=True))
    if data.ndim == 2:
        raw = mne.io.RawArray(data, info, verbose=False)
        if lengths:
            raw.annotations.append(np.cumsum(lengths[:-1]) / sfreq, 0, _TRIAL_EDGE)
        return raw
    return mne.EpochsArray(data, info, tmin=tmin, verbose=False)


def _vertex_names(estimate: Any) -> list[str]:
    parts = ["lh", "rh"] * (not isinstance(estimate, mne.VolSourceEstimate))
    parts += [f"vol{k}" for k in range(len(estimate.vertices))]
    pairs = zip(parts, estimate.vertices, strict=False)
    return [f"{part} {vertex}" for part, vertices in pairs for vertex in vertices]


def _check_alike(estimates: list, sfreq: float | None, aligned: bool) -> None:
    """Require source estimates that can be trials of one recording."""
    first = estimates[0]
    rates = [each.sfreq for each in estimates] + ([] if sfreq is None else [sfreq])
    if not np.allclose(rates, first.sfreq, rtol=1e-5, atol=0):
        raise ValueError(
            "The source estimates, and sfreq or the fit, must have one sampling rate, "
            f"got {min(rates):g} to {max(rates):g} Hz. Resample them alike."
        )
    subjects = {each.subject for each in estimates} - {None}
    names = _vertex_names(first)
    if len(subjects) > 1 or any(_vertex_names(each) != names for each in estimates):
        raise ValueError(
            "The source estimates must have the same subject and vertices. Morph them "
            "to one source space, or extract the time courses of labels."
        )
    starts = [each.tmin for each in estimates]
    if aligned and np.ptp(starts) > first.tstep / 2:
        raise ValueError(
            f"The source estimates start at {min(starts):g} to {max(starts):g} s, so "
            "they are not trials with one time axis. Crop them alike, or set tmin."
        )


def listed(inst: Any) -> Any:
    """Run a generator of trials out, so that it can be read twice."""
    is_generator = isinstance(inst, Iterator) and not isinstance(inst, mne.BaseEpochs)
    return list(inst) if is_generator else inst


def are_joined_trials(inst: Any) -> bool:
    """Tell whether data are the Raw that stands for trials of unequal length."""
    is_raw = isinstance(inst, mne.io.BaseRaw)
    return is_raw and set(inst.annotations.description) == {_TRIAL_EDGE}


def raw_start(inst: Any, tmin: float | None) -> float:
    """Get the first time of time courses, in case they become Raw, which loses it."""
    first = inst[0] if isinstance(inst, list | tuple) and len(inst) else inst
    return float(first.tmin) if isinstance(first, _ESTIMATES) else tmin or 0.0


def subtract_averages(blocks: list[np.ndarray], codes: np.ndarray) -> float:
    """Subtract each condition's average in place; give the share that stays free.

    The trials of the (n_times, n_trials, n) blocks start together.
    """
    edges, lost = np.cumsum([x.shape[1] for x in blocks])[:-1], 0
    for code in np.unique(codes):
        members = list(zip(blocks, np.split(codes == code, edges), strict=True))
        total = np.zeros((max(map(len, blocks)), 1, blocks[0].shape[2]))
        counts = np.zeros((len(total), 1, 1))
        for x, alike in members:
            total[: len(x), 0] += x[:, alike].sum(axis=1)
            counts[: len(x)] += alike.sum()
        for x, alike in members:
            x[:, alike] -= (total / counts.clip(1))[: len(x)]
        lost += int(np.count_nonzero(counts))
    return 1 - lost / sum(x[..., 0].size for x in blocks)


def warn_of_units(
    sizes: np.ndarray, types: Sequence[str], names: list[str], consequence: str
) -> None:
    """Warn if channels of one type differ so much in RMS that their units may."""
    for kind in sorted(set(types)):
        rows = np.flatnonzero(np.equal(types, kind))
        low, high = rows[sizes[rows].argmin()], rows[sizes[rows].argmax()]
        most = _UNLIKE_ARRAYS if kind == "misc" else _UNLIKE_SENSORS
        if sizes[high] > most * sizes[low] > 0:
            warn(
                f"{names[high]!r} is {sizes[high] / sizes[low]:.3g} times as large as "
                f"{names[low]!r}, as if their units differed. {consequence} Or give "
                "them different channel types, or scale each to unit variance."
            )
            return


def signal_names(info: mne.Info, picks: Any) -> list[str]:
    """Pick channels; if there are no data channels, None takes the miscellaneous.

    Time courses of sources come with the channels kept beside them.
    """
    types = set(info.get_channel_types())
    if picks is None and "dipole" in signal_types(info):
        picks = sorted(types - {"stim"})
    elif picks is None and "misc" in types:
        try:
            return pick_names(info, None)
        except ValueError:
            picks = "misc"
    return pick_names(info, picks)


class Series:
    """Some channels, projected and less their level.

    Blocks have shape (n_times, n_segments, n_channels). Each run of a recording,
    between joins, has a level of its own; trials share one, unless ``own_levels``.
    """

    def __init__(
        self,
        inst: Any,
        names: Sequence[str],
        reject_by_annotation: bool = True,
        subtract_evoked: bool = False,
        window: slice = slice(None),
        project: bool = True,
        own_levels: bool = False,
    ) -> None:
        info, self.names = inst.info, list(names)
        read, self._projector = _projection(info, self.names, project)
        self._source = source = Segments(inst, read, reject_by_annotation, window)
        self.inst, self.sfreq, self.is_raw = source.inst, source.sfreq, source.is_raw
        self.spans, self.types = source.spans, source.types[: len(names)]
        self.n_segments = self.n_trials = source.n_segments
        self.size = max(_BLOCK_SIZE // len(read), 1024)
        self.subtracted = subtract_evoked
        self.free_share = 1.0  # of the samples, after subtracting averages
        self._steps = np.full(len(names), np.inf)  # in which the channels are stored
        self._held: np.ndarray | None = None
        if are_joined_trials(inst):
            self.n_trials, source.runs = len(self.spans), [0]
            self._held = self._get(0, inst.n_times)
            trials = [self._held[a:b] for a, b in self.spans]
            codes = np.zeros(self.n_trials, int)
        elif not self.is_raw:
            self._held = self._get(0, len(inst.times))
            trials, codes = [self._held], self.inst.events[:, 2]
            if own_levels:
                levels = self._held[window].mean(axis=0)
                self._held -= levels - levels.mean(axis=0)
        elif subtract_evoked:
            raise ValueError("subtract_evoked needs Epochs.")
        if subtract_evoked:
            self.free_share = subtract_averages(trials, codes)
        if (count := self.count(0)) < 3:
            raise ValueError(
                f"There are only {count} samples outside BAD spans. Use a longer "
                "recording, or reject_by_annotation=False."
            )
        self._measure()

    def _get(self, start: int, stop: int) -> np.ndarray:
        if self._held is not None:
            return self._held[start:stop]
        data = self._source.get(start, stop)
        if not hasattr(self, "covariance"):
            # Changes between samples stay on the grid when a baseline is subtracted.
            changes = abs(np.diff(data[:_N_PROBED, : len(self.names), :_PROBE_LENGTH]))
            least = changes.min(axis=(0, 2), initial=np.inf, where=changes > 0)
            self._steps = np.minimum(self._steps, least)
        data = data if self._projector is None else self._projector @ data
        return np.asarray(data.transpose(2, 0, 1), float)

    def _measure(self) -> None:
        """Find the levels and the covariance, in one pass."""
        n, n_runs = len(self.names), len(self._source.runs)
        check_size("len(picks)", n, lambda k: 40 * k**2)
        shifts: dict[int, np.ndarray] = {}
        sums, counts = np.zeros((n_runs, n)), np.zeros(n_runs)
        scatter, self._levels = np.zeros((n, n)), np.zeros_like(sums)
        for start, stop in chunk_spans(self.spans, self._length()):
            block, run = self._get(start, stop), self._source.run(start)
            shift = shifts.setdefault(run, block.mean(axis=(0, 1)))
            flat = (block - shift).reshape(-1, n)
            scatter += flat.T @ flat
            sums[run] += flat.sum(axis=0)
            counts[run] += len(flat)
        for run, shift in shifts.items():
            scatter -= np.outer(sums[run], sums[run]) / counts[run]
            self._levels[run] = shift + sums[run] / counts[run]
        self.mean = counts @ self._levels / counts.sum()
        spread = self._source.spread[:n] * (np.diag(scatter) > 0)
        check_live(spread, self.names, self.inst.info, allow_reference=False)
        self.covariance = without_rounding(scatter / counts.sum(), self._steps)

    def edge(self) -> float:
        """Find where the band of the data ends, in cycles a sample."""
        start, stop = max(self.spans, key=lambda span: span[1] - span[0])
        block = self.read(start, min(stop, start + _PROBE_LENGTH))[:, :_N_PROBED]
        return find_edge(block.swapaxes(0, 1) / np.sqrt(np.diag(self.covariance)))

    def _length(self) -> int:
        return max(self.size // self.n_segments, 64)

    def level(self, start: int) -> np.ndarray:
        """Get the level that is subtracted around a sample."""
        return self._levels[self._source.run(start)]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read samples within one span."""
        return self._get(start, stop) - self.level(start)

    def count(self, lag: int) -> int:
        """Count the samples that have ``lag`` predecessors."""
        return self.n_segments * sum(max(b - a - lag, 0) for a, b in self.spans)

    def blocks(self, lag: int) -> Iterator[np.ndarray]:
        """Give each such sample once, in blocks that start with ``lag`` others."""
        return (self.read(start - lag, stop) for start, stop in self._targets(lag))

    def n_blocks(self, lag: int) -> int:
        """Count those blocks."""
        return len(self._targets(lag))

    def _targets(self, lag: int) -> list[Span]:
        spans = [(start + lag, stop) for start, stop in self.spans]
        return chunk_spans(spans, max(self._length(), 4 * lag))

    def segments(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Load every span, as (n_outputs, n_channels) combinations of the channels."""
        n_times, each = self.count(0), 24.0 * len(matrix)
        check_duration("The duration of the data", n_times, self.sfreq, each)
        chunks = (chunk_spans([span], self._length()) for span in self.spans)
        return [np.vstack([combine(self.read(*k), matrix) for k in c]) for c in chunks]

    def warn_if_dwarfed(self) -> None:
        """Warn, if only some principal components are kept, of channels far apart."""
        consequence = "So the principal components leave it out. Keep all of them."
        sizes = np.sqrt(np.diag(self.covariance))
        warn_of_units(sizes, self.types, self.names, consequence)

    def check_distinct(self) -> None:
        """Refuse channels that are copies of each other."""
        std = np.sqrt(np.diag(self.covariance))
        alike = np.triu(abs(self.covariance) / np.outer(std, std), 1) > 1 - 1e-10
        if alike.any():
            pair = [self.names[k] for k in np.argwhere(alike)[0]]
            raise ValueError(
                f"The channels {list_names(pair)} are duplicates, up to a factor. "
                "Leave one out, or add it to info['bads']."
            )


def combine(block: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply a matrix to the channels of a block, in one call to BLAS."""
    return (block.reshape(-1, block.shape[2]) @ matrix.T).reshape(*block.shape[:2], -1)


def _projection(
    info: mne.Info, names: list[str], project: bool
) -> tuple[list[str], np.ndarray | None]:
    """List the channels to read, and map them to ``names`` by waiting projectors.

    A projector acts on all its good channels, whether they are picked or not.
    """
    waiting = [proj for proj in info["projs"] if not proj["active"]]
    touched = {name for proj in waiting for name in proj["data"]["col_names"]}
    if not project or not touched.intersection(names):
        return names, None
    touched = {name for proj in info["projs"] for name in proj["data"]["col_names"]}
    good = set(info["ch_names"]) - set(info["bads"])
    others = sorted(touched.intersection(good).difference(names))
    projected = [name for name in names if name in good] + others
    matrix = np.eye(len(names) + len(others))
    rows = channel_rows(names + others, projected)
    matrix[np.ix_(rows, rows)] = checked_projector(info["projs"], projected, names)
    return names + others, matrix[: len(names)]
