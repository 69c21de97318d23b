"""The samples on which a test rests: each one once, and free of what is no link."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._ar.autoregression import Process, Regression
from .._ar.lags import LagSums, lag_sums
from .._data.lines import FASTEST_RHYTHM
from .._data.series import Series, combine, subtract_averages
from .._data.spans import runs
from .._utils.log import logger
from . import _confounds, _lines, _responses
from ._parts import cut_blocks, stack_blocks

# Mains hum keeps its phase, and a recording its loudness, for about this long.
_STEADY = 1.0  # s
_WIDTHS = (4, 1, 8, 4, 2)  # samples, summed in each search for shared time courses
_LEAST_RUN = 24  # predicted samples between two glitches, enough to fit two lines
_LEAST_KEPT = 0.7  # of the samples, after cutting at glitches
LEAST_PIECES = 25  # whose scatter tells a variance well enough even at order 1
_LEAST_PIECE = 100  # samples, which tell a variance to 15%


@dataclass(frozen=True)
class Sample:
    """Blocks of (n_times, n_trials, n_signals), predicted from ``order`` on."""

    blocks: list[np.ndarray]
    order: int
    ridge: float
    share: float = 1.0  # of the samples that subtracting averages has left free
    lines: np.ndarray = field(default_factory=lambda: np.empty(0))
    had_response: bool = False  # whether the trials certainly had an average in common
    removed: tuple[str, ...] = ()  # what was left out, in words for the user

    @property
    def count(self) -> int:
        """Count the predicted samples."""
        return sum((len(x) - self.order) * x.shape[1] for x in self.blocks)

    @property
    def n(self) -> int:
        """Count the signals."""
        return self.blocks[0].shape[2]

    def sums(self) -> tuple[LagSums, float]:
        """Get the lagged sums, and the number of independent samples in them.

        Each trial's lines are regressors of their own, which are partialled out.
        """
        order, lost = self.order, 0
        sums = lag_sums(self.blocks, order)
        for x in self.blocks if len(self.lines) else ():
            basis = _lines.line_basis(self.lines, len(x) - order)
            lagged = [x[order - lag : len(x) - lag] for lag in range(order + 1)]
            weights = np.concatenate([np.tensordot(basis.T, y, 1) for y in lagged], 2)
            weights = weights.reshape(-1, len(sums.total))
            sums.gram -= weights.T @ weights
            sums.total[:], lost = 0, lost + len(weights)
        return sums, (sums.count - lost) * self.share

    def errors(self, process: Process | None = None) -> list[np.ndarray]:
        """Give the residuals of an autoregression, or else of the best one."""
        process = process or Regression(self.sums()[0], self.n, self.ridge).process()
        return [
            _lines.without_lines(x[self.order :] - process.predict(x), self.lines)
            for x in self.blocks
        ]

    def cut(self, length: int) -> "Sample":
        """Cut long trials into pieces that predict about so many samples."""
        return replace(self, blocks=cut_blocks(self.blocks, self.order, length))

    def pieces(self, length: int) -> "Sample":
        """Do the same, but leave trials whole for longer if there are enough of them.

        Whole trials are independent, as the parts of one are not.
        """
        enough = sum(x.shape[1] for x in self.blocks) >= LEAST_PIECES
        return self.cut(2 * length if enough else length)

    def less(self, what: str, **changes: Any) -> "Sample":
        """Note that something was left out, with the changes that did so."""
        logger.info("Leaving out %s", what)
        return replace(self, removed=(*self.removed, what), **changes)


def piece_length(sfreq: float) -> int:
    """Count the samples over which a recording is taken as steady."""
    return max(round(_STEADY * sfreq), _LEAST_PIECE)


def given_sample(
    series: Series, matrix: np.ndarray, order: int, ridge: float
) -> Sample:
    """Load combinations of the channels, as they are."""
    blocks = stack_blocks(x for x in series.segments(matrix) if len(x) > order)
    return Sample(blocks, order, ridge, series.free_share)


def _trial_errors(sample: Sample, matrix: np.ndarray) -> np.ndarray:
    """Get the white errors of all trials, padded with zeros to one length.

    They are turned to lie near the channels, which ``matrix`` made the signals of. A
    principal component would hold alone what the channels share.
    """
    errors = sample.errors()
    if len(matrix) == matrix.shape[1]:
        mixing = np.linalg.inv(matrix)
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        errors = [combine(e, mixing) for e in errors]
    size = max(map(len, errors))
    return np.hstack(
        [
            np.pad(e, [(0, size - len(e)), (0, 0), (0, 0)])
            for e in _confounds.whitened(errors)
        ]
    )


def distinct_sample(
    series: Series,
    matrix: np.ndarray,
    order: int,
    ridge: float,
    remove_response: bool = False,
    aligned: bool = False,
) -> Sample:
    """Load the same, with what overlapping epochs share once, unless ``aligned``."""
    sample = given_sample(series, matrix, order, ridge)
    if series.n_trials < 2:
        return _without_cycle(sample, series.sfreq) if remove_response else sample
    lines = _lines.shared_lines(sample.blocks, series.sfreq)
    white = _trial_errors(replace(sample, lines=lines), matrix)
    codes, repeated = np.zeros(white.shape[1], int), np.zeros(white.shape[1], int)
    if not series.is_raw:
        times, _, codes = series.inst.events.T
        repeated = _confounds.repeated_samples(white, np.argsort(times, kind="stable"))
    if not series.subtracted:
        repeats = 1 / (1 - repeated.mean() / len(white))
        evidence = _responses.response_evidence(white, codes, repeats)
        sample = replace(sample, had_response=evidence > _confounds.CERTAIN)
        if remove_response and evidence > _confounds.LIKELY:
            share = subtract_averages(sample.blocks, codes)
            sample = sample.less("the evoked response", share=share)
    if remove_response and len(sample.blocks) == 1:
        sample = _without_courses(sample, lines, matrix)
    if repeated.any() and not aligned:
        (x,) = sample.blocks
        blocks = stack_blocks(x[start:, [k]] for k, start in enumerate(repeated))
        sample = sample.less("the overlap of epochs", blocks=blocks)
    return sample


def holds_response(
    series: Series, matrix: np.ndarray, order: int, ridge: float
) -> bool:
    """Tell whether trials certainly have an average in common."""
    if series.n_trials < 2 or series.subtracted:
        return False
    return distinct_sample(series, matrix, order, ridge).had_response


def _without_cycle(sample: Sample, sfreq: float) -> Sample:
    """Cut what repeats, such as responses at one rate, into trials less their average.

    Subtracting a cycle from the whole would put its jumps into a filter's stop band.
    """
    order, blocks, lost = sample.order, [], 0
    spans = [x[:, [k]] for x in sample.blocks for k in range(x.shape[1])]
    # Hum repeats too, but costs less to model as a line.
    lines, length = _lines.shared_lines(spans, sfreq), piece_length(sfreq)
    hum, errors = lines[lines * sfreq > FASTEST_RHYTHM], []
    for e in replace(sample, blocks=spans).errors():
        parts = np.array_split(e, max(len(e) // length, 1))
        errors.append(np.concatenate([_lines.without_lines(k, hum) for k in parts]))
    white = _confounds.whitened(errors)
    if (period := _responses.find_period(white, 2 * order + 20)) is None:
        return sample
    size = period * -(-length // period)
    for x in spans:
        if (count := (len(x) - order) // size) >= _responses.LEAST_CYCLES:
            x = np.hstack([x[k * size : (k + 1) * size + order] for k in range(count)])
            x, lost = x - x.mean(axis=1, keepdims=True), lost + size
        blocks.append(x)
    if not lost:
        return sample
    what = f"what repeats every {period / sfreq:.3f} s"
    return sample.less(what, blocks=blocks, share=1 - lost / sample.count)


def _without_courses(sample: Sample, lines: np.ndarray, matrix: np.ndarray) -> Sample:
    """Take out, in place, the time courses that trials share in varying amounts.

    Like subtracting an average, this only combines trials, so it changes no link. The
    model mimics a part of each course, so more show once the strongest have gone.
    """
    (x,), count, with_lines = sample.blocks, 0, replace(sample, lines=lines)
    white = _trial_errors(with_lines, matrix)
    most = round(sample.share * x.shape[1]) // 4
    for width in _WIDTHS:
        to_amounts, to_trials = _responses.shared_courses(white, width, most - count)
        if len(to_amounts):
            x -= to_trials @ (to_amounts @ x)
            count, white = count + len(to_amounts), _trial_errors(with_lines, matrix)
    if not count:
        return sample
    what = f"{count} time course(s) of a response that varies"
    return sample.less(what, share=sample.share - count / x.shape[1])


def _between_glitches(
    sample: Sample, mixing: np.ndarray, lines: np.ndarray, length: int
) -> Sample:
    """Cut where channels or their strongest line jump together, as at a splice."""
    order, blocks, count = sample.order, [], 0
    for x, errors in zip(sample.blocks, sample.errors(), strict=True):
        jumps = _confounds.large_errors(combine(errors, mixing), length)
        for line in lines[:1]:
            channels = combine(x, mixing)
            jumps |= _lines.phase_jumps(channels, line, length // 2)[order:]
        marks = _confounds.coinciding(jumps, order)
        count += marks.sum()
        for trial, marked in enumerate(marks.T):
            clean = runs(~np.pad(marked, (order, 0))).tolist()
            least = order + _LEAST_RUN * marked.any()
            blocks += [x[a:b, [trial]] for a, b in clean if b - a > least]
    # Jumps that are everywhere are the signals' nature, which the null allows for.
    if not count or replace(sample, blocks=blocks).count < _LEAST_KEPT * sample.count:
        return sample
    what = f"{count} sample(s) at which channels jump together"
    return sample.less(what, blocks=stack_blocks(blocks))


def name_lines(lines: np.ndarray, sfreq: float) -> str:
    """Describe spectral lines to the user."""
    return f"lines at {', '.join(f'{line * sfreq:.1f}' for line in sorted(lines))} Hz"


def without_interference(sample: Sample, mixing: np.ndarray, sfreq: float) -> Sample:
    """Cut out the glitches, and model the lines and drift, that channels share.

    ``mixing`` makes the channels.
    """
    length, lines = piece_length(sfreq), _lines.shared_lines(sample.blocks, sfreq)
    drifts = _confounds.has_drift([combine(x, mixing) for x in sample.blocks], length)
    sample = _between_glitches(sample, mixing, lines, length)
    if len(lines):
        sample = sample.less(name_lines(lines, sfreq), lines=lines)
    if drifts:
        sample = sample.less("drift", lines=np.r_[lines, 0])
    return sample.pieces(length) if len(sample.lines) else sample
