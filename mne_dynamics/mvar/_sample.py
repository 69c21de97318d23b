"""The samples on which a test rests: each one once, and free of what is no link."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, lag_sums
from .._data.series import Series, combine
from .._data.spans import runs
from .._utils.log import logger
from . import _confounds, _lines, _responses
from ._parts import cut_blocks, stack_blocks

# Mains hum keeps its phase, and a recording its loudness, for about this long.
_STEADY = 1.0  # s
_OWN_LAGS = 30  # of a filter that whitens residuals, or an eighth of a trial
_WIDTHS = (4, 1, 8, 4, 2)  # samples, summed in each search for shared time courses
_LEAST_RUN = 24  # predicted samples between two glitches, enough to fit two lines
_LEAST_KEPT = 0.7  # of the samples, after cutting at glitches
_WEIGHTINGS = 3  # passes, as a fit to the loudest trials hides how loud they are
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

    def errors(self) -> list[np.ndarray]:
        """Fit an autoregression, and give its residuals."""
        process = Regression(self.sums()[0], self.n, self.ridge).process()
        return [
            _lines.without_lines(x[self.order :] - process.predict(x), self.lines)
            for x in self.blocks
        ]

    def cut(self, length: int) -> "Sample":
        """Cut long trials into pieces that predict about so many samples."""
        return replace(self, blocks=cut_blocks(self.blocks, self.order, length))


def distinct_sample(
    series: Series,
    matrix: np.ndarray,
    order: int,
    ridge: float,
    remove_response: bool = False,
) -> Sample:
    """Load combinations of the channels, with what overlapping epochs share once."""
    blocks = [x for x in series.segments(matrix) if len(x) > order]
    sample = Sample(blocks, order, ridge)
    if series.n_segments < 2:
        return _without_cycle(sample, series.sfreq) if remove_response else sample
    (x,), (times, _, codes) = blocks, series.inst.events.T
    lines = _lines.shared_lines(blocks, series.sfreq)
    (white,) = _confounds.whitened(replace(sample, lines=lines).errors())
    repeated = _confounds.repeated_samples(white, np.argsort(times, kind="stable"))
    repeats = 1 / (1 - repeated.mean() / len(white))
    evidence = 0.0
    if not series.subtracted:
        evidence = _responses.response_evidence(white, codes, repeats)
    removed = remove_response and evidence > _confounds.LIKELY
    for code in np.unique(codes) if removed else ():
        x[:, codes == code] -= x[:, codes == code].mean(axis=1, keepdims=True)
    lost = len(np.unique(codes)) * (removed or series.subtracted)
    if remove_response:
        lost += _remove_courses(replace(sample, lines=lines), (len(codes) - lost) // 4)
    if repeated.any():
        logger.info("The epochs overlap: each sample is counted once")
        blocks = stack_blocks(x[start:, [k]] for k, start in enumerate(repeated))
    certain = evidence > _confounds.CERTAIN
    return Sample(blocks, order, ridge, 1 - lost / len(codes), had_response=certain)


def _without_cycle(sample: Sample, sfreq: float) -> Sample:
    """Subtract the average cycle of what repeats, such as responses at one rate."""
    white, lost = _confounds.whitened(sample.errors()), 0
    if (period := _responses.find_period(white, 2 * sample.order + 20)) is None:
        return sample
    logger.info("Leaving out what repeats every %.3f s", period / sfreq)
    for x in sample.blocks:
        if len(x) >= _responses.LEAST_CYCLES * period:
            phases, total = np.arange(len(x)) % period, np.zeros_like(x[:period])
            np.add.at(total, phases, x)
            x -= (total / np.bincount(phases)[:, None, None])[phases]
            lost += period
    return replace(sample, share=1 - lost / sum(map(len, sample.blocks)))


def _remove_courses(sample: Sample, most: int) -> int:
    """Take out, in place, what trials share in varying amounts; count those courses.

    Like subtracting an average, this only combines trials, so it changes no link. The
    model mimics a part of each course, so more show once the strongest have gone.
    """
    (x,), count = sample.blocks, 0
    (white,) = _confounds.whitened(sample.errors())
    for width in _WIDTHS:
        to_amounts, to_trials = _responses.shared_courses(white, width, most - count)
        if len(to_amounts):
            x -= to_trials @ (to_amounts @ x)
            count += len(to_amounts)
            (white,) = _confounds.whitened(sample.errors())
    if count:
        logger.info("Leaving out %d time course(s) that the trials share", count)
    return count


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
        marked, count = marks.any(axis=0), count + marks.sum()
        blocks += [] if marked.all() else [x[:, ~marked]]
        for trial in np.flatnonzero(marked):
            clean = runs(~np.pad(marks[:, trial], (order, 0))).tolist()
            blocks += [x[a:b, [trial]] for a, b in clean if b - a > order + _LEAST_RUN]
    kept, before = (
        sum((len(x) - order) * x.shape[1] for x in each)
        for each in (blocks, sample.blocks)
    )
    # Jumps that are everywhere are the signals' nature, which the sandwich allows for.
    if not count or kept < _LEAST_KEPT * before:
        return sample
    logger.info("Cutting the data at %d sample(s) where channels jump together", count)
    return replace(sample, blocks=stack_blocks(blocks))


def steady_sample(sample: Sample, mixing: np.ndarray, sfreq: float) -> Sample:
    """Model lines and drift, whiten what the order has left, and weigh down loud parts.

    ``mixing`` makes the channels. A causal filter of each by itself changes no link.
    """
    length = max(round(_STEADY * sfreq), _LEAST_PIECE)
    if len(lines := _lines.shared_lines(sample.blocks, sfreq)):
        logger.info("Modelling lines at %s Hz", np.round(lines * sfreq, 1).tolist())
    between = _between_glitches(sample, mixing, lines, length)
    if _confounds.has_drift([combine(x, mixing) for x in sample.blocks], length):
        logger.info("The channels drift: each stretch gets a level and a slope")
        lines = np.r_[lines, 0]
    sample = replace(between, lines=lines)
    errors = sample.cut(length).errors()
    n_lags = min(_OWN_LAGS, max(map(len, errors)) // 8)
    taps = _confounds.own_filters([combine(e, mixing) for e in errors], n_lags)
    if taps is not None:
        logger.info("The order leaves residuals coloured: each channel is whitened")
        channels = [
            combine(x, mixing) for x in sample.blocks if len(x) > sample.order + n_lags
        ]
        filtered = [
            np.einsum("tjnk,kn->tjn", sliding_window_view(x, len(taps), 0), taps[::-1])
            for x in channels
        ]
        sample = replace(
            sample, blocks=[combine(x, np.linalg.inv(mixing)) for x in filtered]
        )
        errors = sample.cut(length).errors()
    pieces, weighted = sample.cut(length), False
    for _ in range(_WEIGHTINGS):
        if (levels := _confounds.loudness(_confounds.whitened(errors))) is None:
            break
        pieces, weighted = _weighted(pieces, levels), True
        errors = pieces.errors()
    if weighted:
        logger.info("The variance changes: stretches are weighted by its inverse")
    return pieces if weighted or len(lines) else sample


def _weighted(sample: Sample, levels: list[np.ndarray]) -> Sample:
    """Divide each trial by its level."""
    pairs = list(zip(sample.blocks, levels, strict=True))
    # The plain mean is that of the loud trials, and an offset in the quiet ones.
    total = np.sum([level**-2 @ x.sum(axis=0) for x, level in pairs], axis=0)
    mean = total / sum(len(x) * np.sum(level**-2) for x, level in pairs)
    return replace(sample, blocks=[(x - mean) / level[:, None] for x, level in pairs])
