"""Taking out of a sample what is counted twice, and the common inputs of channels."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._ar.lags import whitened
from .._ar.late import CERTAIN
from .._data.lines import FASTEST_RHYTHM
from .._data.series import Series, subtract_averages
from .._data.spans import runs
from . import _confounds, _sinusoids
from ._sample import Sample, stack_blocks

_WIDTHS = (4, 1, 8, 4, 2)  # samples, summed in each search for a varying response
_LEAST_KEPT = 0.7  # of the samples, after cutting at artefacts


def _trial_errors(sample: Sample, lines: np.ndarray) -> np.ndarray:
    """Get the white residuals of all trials, padded with zeros to one length.

    They are rotated to lie near the channels, as a principal component would hold alone
    what the channels share.
    """
    errors = replace(sample, lines=lines).errors()
    if len(sample.mixing) == sample.n:
        errors = sample.in_channels(errors)
    return _confounds.padded(whitened(errors))


def distinct_sample(
    sample: Sample, series: Series, remove_response: bool = False, aligned: bool = False
) -> Sample:
    """Look for a response, and trim overlapping epochs unless they must stay aligned.

    The sample was loaded from the series. A response is removed from it in place.
    """
    if series.n_trials < 2:
        return _without_cycle(sample) if remove_response else sample
    lines = _sinusoids.shared_lines(sample.blocks, sample.sfreq)
    white = _trial_errors(sample, lines)
    codes, repeated = np.zeros((2, white.shape[1]), int)
    if not series.is_raw:
        times, _, codes = series.inst.events.T
        repeated = _confounds.repeated_samples(white, np.argsort(times, kind="stable"))
    if not series.subtracted:
        repeats = 1 / (1 - repeated.mean() / len(white))
        evidence = _confounds.response_evidence(white, codes, repeats)
        sample = replace(sample, had_response=evidence > CERTAIN)
        if remove_response and evidence > _confounds.LIKELY:
            share = subtract_averages(sample.blocks, codes)
            sample = sample.less("the evoked response", share=share)
    if remove_response and len(sample.blocks) == 1:
        sample = _without_varying_response(sample, lines)
    if repeated.any() and not aligned:
        pairs = zip(sample.trials(), repeated, strict=True)
        blocks = stack_blocks(x[start:] for x, start in pairs)
        sample = sample.less("the overlap of epochs", blocks=blocks)
    return sample


def _without_cycle(sample: Sample) -> Sample:
    """Cut what repeats, such as responses at one rate, into trials less their average.

    Subtracting a cycle from the whole would put its jumps into a filter's stop band.
    """
    order, spans, blocks, lost = sample.order, sample.trials(), [], 0
    # Line noise repeats too, but costs less to model as sinusoids.
    lines = _sinusoids.shared_lines(spans, sample.sfreq)
    lines, errors = lines[lines * sample.sfreq > FASTEST_RHYTHM], []
    for e in replace(sample, blocks=spans).errors():
        parts = np.array_split(e, max(len(e) // sample.segment, 1))
        errors.append(np.vstack([_sinusoids.without_lines(k, lines) for k in parts]))
    if (period := _confounds.find_period(whitened(errors), 2 * order + 20)) is None:
        return sample
    size = period * -(-sample.segment // period)
    for x in spans:
        if (count := (len(x) - order) // size) >= _confounds.LEAST_CYCLES:
            x = np.hstack([x[k * size : (k + 1) * size + order] for k in range(count)])
            x, lost = x - x.mean(axis=1, keepdims=True), lost + size
        blocks.append(x)
    what = f"what repeats every {period / sample.sfreq:.3f} s"
    share = 1 - lost / sample.count()
    return sample.less(what, blocks=blocks, share=share) if lost else sample


def _without_varying_response(sample: Sample, lines: np.ndarray) -> Sample:
    """Take out, in place, the time courses that trials share in varying amounts.

    Like subtracting an average, this only combines trials, so it changes no link. The
    model mimics a part of each time course, so more show once the strongest have gone.
    """
    (x,), count, white = sample.blocks, 0, _trial_errors(sample, lines)
    most = round(sample.share * x.shape[1]) // 4 if sample.n > 1 else 0
    for width in (width for width in _WIDTHS if count < most):
        to_amounts, to_trials = _confounds.shared_amounts(white, width, most - count)
        if len(to_amounts):
            x -= to_trials @ (to_amounts @ x)
            count, white = count + len(to_amounts), _trial_errors(sample, lines)
    what = f"{count} time course(s) of a response that varies"
    share = sample.share - count / x.shape[1]
    return sample.less(what, share=share) if count else sample


def _between_artefacts(sample: Sample, lines: np.ndarray) -> Sample:
    """Cut where channels or their strongest line jump together, as at a splice."""
    order, blocks, count = sample.order, [], 0
    for x, errors in zip(sample.blocks, sample.channel_errors(), strict=True):
        jumps = _confounds.large_errors(errors, sample.segment)
        for line in lines[:1]:
            (channels,) = sample.in_channels([x])
            jumps |= _sinusoids.phase_jumps(channels, line, sample.segment // 2)[order:]
        marks = _confounds.coinciding(jumps, order)
        count += marks.sum()
        for trial, marked in enumerate(marks.T):
            clean = runs(~np.pad(marked, (order, 0))).tolist()
            least = order + _sinusoids.LEAST_WINDOW * marked.any()
            blocks += [x[a:b, [trial]] for a, b in clean if b - a > least]
    # Jumps that are everywhere are the signals' nature, which the null allows for.
    kept = replace(sample, blocks=blocks).count() / sample.count()
    if not count or kept < _LEAST_KEPT:
        return sample
    what = f"{count} sample(s) at which channels jump together"
    return sample.less(what, blocks=stack_blocks(blocks))


def _faint_line(sample: Sample) -> np.ndarray:
    """Find a line that is too faint for the spectra, but would mislead the F test.

    The highest peak counts if a sinusoid there improves the model, by a likelihood
    ratio that is corrected for the search. The null from pairing needs no such help.
    """
    size = max(map(len, sample.blocks)) - 2
    size = min(size, round(_sinusoids.LINE_WINDOW * sample.sfreq))
    white = _confounds.are_white_noise(sample.channel_errors())
    if size < _sinusoids.LEAST_WINDOW or sample.n < 2 or not white:
        return np.empty(0)
    line = np.array([_sinusoids.highest_peak(sample.blocks, size)])
    both = sample, replace(sample.cut(size), lines=line)
    before, after = (each.sums()[1] for each in both)
    gain = np.subtract(*(np.linalg.slogdet(each.process().cov)[1] for each in both))
    ratio = gain * (after - sample.n * (sample.order + 1))
    chance = stats.chi2.sf(ratio, sample.n * (before - after)) * size / 2
    return line if chance < stats.norm.sf(_confounds.LIKELY) else np.empty(0)


def without_interference(sample: Sample, jumps: bool = False) -> Sample:
    """Make regressors of the lines and drift that channels share; cut out ``jumps``.

    The regressors serve a whole block, so it must still be cut into segments.
    """
    lines = _sinusoids.shared_lines(sample.blocks, sample.sfreq)
    lines = lines if len(lines) else _faint_line(sample)
    drifts = _confounds.has_drift(sample.in_channels(sample.blocks), sample.segment)
    sample = _between_artefacts(sample, lines) if jumps else sample
    if len(lines):
        freqs = ", ".join(f"{line * sample.sfreq:.1f}" for line in sorted(lines))
        sample = sample.less(f"lines at {freqs} Hz", lines=lines)
    return sample.less("drift", lines=np.r_[lines, 0]) if drifts else sample
