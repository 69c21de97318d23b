"""The samples on which a test rests: each one once, and free of what is no link."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._shared.autoregression import Regression
from .._shared.lags import LagSums, cut_blocks, lag_sums, stack_blocks
from .._shared.log import logger
from .._shared.series import Series, combine
from . import _confounds

# Mains hum keeps its phase, and a recording its loudness, for about this long.
_STEADY = 2.0  # s
_OWN_LAGS = 30  # of a filter that whitens residuals, or an eighth of a trial
_LEAST_PIECE = 100  # samples, which tell a variance to 15%


@dataclass(frozen=True)
class Sample:
    """Blocks of (n_times, n_trials, n_signals), predicted from ``order`` on."""

    blocks: list[np.ndarray]
    order: int
    ridge: float
    share: float = 1.0  # of the samples that subtracting averages has left free
    lines: np.ndarray = field(default_factory=lambda: np.empty(0))
    had_response: bool = False  # whether one was found, and removed here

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
            basis = _confounds.line_basis(self.lines, len(x) - order)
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
            _confounds.without_lines(x[self.order :] - process.predict(x), self.lines)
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
    if series.is_raw or series.n_segments < 2:
        return sample
    (x,), (times, _, codes) = blocks, series.inst.events.T
    lines = _confounds.find_lines(blocks, series.sfreq)
    (white,) = _confounds.whitened(replace(sample, lines=lines).errors())
    repeated = _confounds.repeated_samples(white, np.argsort(times, kind="stable"))
    repeats = 1 / (1 - repeated.mean() / len(white))
    found = remove_response and not series.subtracted
    if found := found and _confounds.has_response(white, codes, repeats):
        for code in np.unique(codes):
            x[:, codes == code] -= x[:, codes == code].mean(axis=1, keepdims=True)
    lost = len(np.unique(codes)) * (found or series.subtracted)
    if repeated.any():
        logger.info("The epochs overlap: each sample is counted once")
        blocks = stack_blocks(x[start:, [k]] for k, start in enumerate(repeated))
    return Sample(blocks, order, ridge, 1 - lost / len(codes), had_response=found)


def steady_sample(sample: Sample, mixing: np.ndarray, sfreq: float) -> Sample:
    """Model spectral lines, whiten what the order has left, and weigh down loud parts.

    ``mixing`` makes the channels. A causal filter of each by itself changes no link.
    """
    length = max(round(_STEADY * sfreq), _LEAST_PIECE)
    if len(lines := _confounds.find_lines(sample.blocks, sfreq)):
        logger.info("Modelling lines at %s Hz", np.round(lines * sfreq, 1).tolist())
    sample = replace(sample, lines=lines)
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
    pieces, levels = (
        sample.cut(length),
        _confounds.loudness(_confounds.whitened(errors)),
    )
    if levels is None:
        return pieces if len(lines) else sample
    logger.info("The variance changes: stretches are weighted by its inverse")
    blocks = [
        x / level[:, None] for x, level in zip(pieces.blocks, levels, strict=True)
    ]
    return replace(pieces, blocks=blocks)
