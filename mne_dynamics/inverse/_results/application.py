"""An operator and a recording, as source estimates and residuals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ..._data.instances import projected_copy, with_data
from ..._data.spans import time_slice
from ..._data.whitening import check_live
from ..._utils.limits import check_duration
from ..._utils.log import logger, progress, warn
from .._inputs.continuous import Continuous
from .._inputs.design import WORK_SIZE, Piece
from .._inputs.head import Rows
from .._inputs.recording import Recording, open_recording, real_parts
from .estimate import MAX_CHUNK, AnyResponse, Estimate, Operator, inverse_noise
from .fitted import Fitted
from .residual import check_response
from .selection import Selection


@dataclass(frozen=True)
class Application:
    """A recording, the response that is taken from it, and the operator of the rest."""

    fitted: Fitted
    recording: Recording
    response: AnyResponse | None
    operator: Operator | None

    def estimate(
        self, rows: Rows | None, *, std: bool = False, ongoing: bool = False
    ) -> Estimate:
        """Prepare the estimate of some rows, or else of their topography."""
        head = self.fitted.head
        return Estimate(
            head, self.response, self.operator, rows, std=std, ongoing=ongoing
        )

    def pieces(self, bad: bool = True) -> Iterator[Piece]:
        """Give the recording in pieces whose states fit in the work arrays."""
        if isinstance(self.recording, Continuous):
            return self.recording.pieces(bad=bad)
        return self.recording.pieces(WORK_SIZE // self.fitted.head.gain.shape[1])

    def null_variance(self, rows: Rows, nave: float) -> np.ndarray:
        """Get the most that each row varies if the data hold no response."""
        variance = np.zeros(len(rows.owners))
        if self.response is not None:
            # The variances of the conditions add up, so this is their mean.
            weights = np.full(count := len(self.recording.counts), count**-0.5)
            variance += self.response.variance(weights, rows, True).max(axis=1)
        if self.operator is not None:
            variance += self.operator.variance(rows).null() / nave
        return variance

    def chunks(self, rows: Rows, std: bool, window: slice) -> Iterator[np.ndarray]:
        """Give (n_rows, n_times) arrays: whole trials, or successive parts of a Raw."""
        estimate, origin = self.estimate(rows, std=std), self.recording.span[0]
        for piece in progress(self.pieces(), "Smoothing"):
            span = origin + window.start, origin + window.stop
            chunks = (values for _, values in estimate.chunks(piece, span))
            if isinstance(self.recording, Continuous):
                yield from (values[:, 0] for values in chunks)
            else:
                yield from np.concatenate(list(chunks), axis=2).swapaxes(0, 1)

    def at_sensors(self) -> np.ndarray:
        """Get the whitened data that the currents predict, by trial."""
        estimate, axis = self.estimate(None), 1 + isinstance(self.recording, Continuous)
        parts = [estimate.whole(piece) for piece in self.pieces()]
        return np.concatenate(parts, axis).swapaxes(0, 1)


def _take_stimuli(
    fitted: Fitted, raw: Continuous, events: Any, own_events: bool, regressors: bool
) -> None:
    """Set the given events or else the fit's own, and the regressors that there are."""
    locked, held = fitted.locked, raw.raw.ch_names
    if events is not None and fitted.prior is None and not fitted.has_input:
        raise ValueError("The fit has no input term: leave events out.")
    if events is None and own_events and locked and locked.events is not None:
        logger.info(
            "Taking the events of the fit. For another recording, pass its own."
        )
        raw.set_events(locked.events, locked.codes)
    else:
        raw.set_events(events)
    names = locked.regressors if locked and regressors else []
    if set(names) & set(held):
        # One that is constant in these data has no response in them.
        raw.set_regressors(
            [n for n in names if n not in held or np.ptp(raw.raw[held.index(n)][0])]
        )
    elif names:
        logger.info("The Raw has no channels %s, so no response to them.", names)
    if raw.n_missing:
        warn("BAD spans hold NaN or infinity, which is taken as no signal.")


def bind(
    fitted: Fitted,
    inst: Any,
    events: Any,
    background: bool | str,
    *,
    separate: bool = False,
    own_events: bool = False,
    check: bool = True,
    whole_epoch: bool | None = None,
) -> Application:
    """Choose how a real-valued recording is to be estimated.

    Epochs and Raw go through the fixed operator. The response is estimated apart, from
    the events, only in an average or where that is asked for. A ``whole_epoch`` that is
    not None asks for a warning if the response alone loses signal.
    """
    fitted.check_info(inst.info)
    is_average = isinstance(inst, mne.Evoked)
    if background == "auto":
        background = fitted.prior is None or not is_average
    separate |= is_average or events is not None or not background
    timing = fitted.timing
    if not separate and fitted.prior is not None:
        timing = replace(timing, decim=fitted.operator.decim, center_trials=False)
    recording = open_recording(inst, fitted.whitener, timing)
    if isinstance(recording, Continuous):
        _take_stimuli(fitted, recording, events, own_events or not background, separate)
    elif not recording.n_usable:
        raise ValueError("The data are too short for this model: crop less.")
    if check and recording.n_usable > 1:
        check_live(recording.spread, fitted.whitener.names, inst.info)
    fitted.check_band(recording, inst.info)
    if fitted.has_input:
        fitted = fitted.with_inputs_for(recording, by_code=not is_average)
    if not separate:
        return Application(fitted, recording, None, fitted.operator)
    response = averages = None
    # Data from before the stimulus hold only background.
    if recording.covered().any() or not background:
        response, averages = fitted.solve(recording)
    if background:
        return Application(fitted, recording, response, fitted.background)
    if response is None:
        raise ValueError(
            "background=False needs a separate response: fit and apply with "
            "events and input_effect='prior'."
        )
    if check and whole_epoch is not None:
        check_response(recording, response, averages, whole_epoch)
    return Application(fitted, recording, response, None)


def bind_parts(
    fitted: Fitted,
    inst: Any,
    events: Any,
    background: bool | str,
    whole_epoch: bool | None,
) -> list[Application]:
    """Bind the real part of a recording, and the imaginary part if it has one."""
    parts = real_parts(inst)
    if len(parts) > 1 and fitted.parameters.inputs.any():
        raise ValueError(
            "A fit with an input effect or an initial state of its own is not linear "
            "in the data, so it takes no complex data. Fit with the defaults."
        )
    return [
        bind(fitted, part, events, background, check=not k, whole_epoch=whole_epoch)
        for k, part in enumerate(parts)
    ]


def source_estimates(
    parts: list[Application],
    inst: Any,
    selection: Selection,
    output: str,
    window: slice,
    size: int,
) -> Iterator[Any]:
    """Give an estimate for each trial, or for up to ``size`` samples of Raw."""
    each = [part.chunks(selection, output == "std", window) for part in parts]
    chunks = each[0]
    if len(parts) > 1 and output != "std":
        chunks = (real + 1j * imaginary for real, imaginary in zip(*each, strict=True))
    if output == "zscore":
        variance = parts[0].null_variance(selection, getattr(inst, "nave", 1.0))
        scale = inverse_noise(variance, selection)
        chunks = (rows * scale for rows in chunks)
    sfreq, first = inst.info["sfreq"], window.start
    if not isinstance(inst, mne.io.BaseRaw):
        for rows in chunks:
            yield selection.wrap(
                selection.combine(rows.copy()), inst.times[first], sfreq
            )
        return
    array, filled = None, 0
    for data in map(selection.combine, chunks):
        if array is None:
            array = np.empty(
                selection.shape(min(size, window.stop - first)), data.dtype
            )
        array[..., filled : filled + data.shape[-1]] = data
        filled += data.shape[-1]
        left = window.stop - first - filled
        if not left or size < filled + min(MAX_CHUNK, left):
            yield selection.wrap(array[..., :filled], inst.times[first], sfreq)
            array, first, filled = None, first + filled, 0


def residual(parts: list[Application], inst: Any) -> Any:
    """Subtract what the currents predict from the projected data."""
    whitener = parts[0].fitted.whitener
    white = sum(
        unit * part.at_sensors() for unit, part in zip((1, 1j), parts, strict=False)
    )
    data = projected_copy(inst, whitener.names).get_data()
    predicted = (whitener.colorer @ white).reshape(data.shape)
    return with_data(inst, whitener.names, data - predicted)


def plan_output(
    inst: Any, selection: Selection, tmin: Any, tmax: Any, generator: bool
) -> tuple[slice, int]:
    """Choose the samples and the size of Raw's parts, if the result fits in memory."""
    window = time_slice(inst.times, tmin, tmax)
    n_times = window.stop - window.start
    per_sample = int(np.prod(selection.shape(1)))
    if generator and isinstance(inst, mne.io.BaseRaw):
        n_times = min(n_times, max(4 * WORK_SIZE // per_sample, 2 * MAX_CHUNK))
    n_trials = (
        1 if generator or not isinstance(inst, mne.BaseEpochs) else len(inst.events)
    )
    check_duration(
        "tmax - tmin",
        n_times,
        inst.info["sfreq"],
        8.0 * per_sample * n_trials,
        "Or pass a label, or return_generator=True.",
    )
    return window, n_times
