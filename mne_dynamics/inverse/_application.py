"""Applying a fitted model to a recording, for source estimates and residuals."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import mne
import numpy as np

from .._shared.checks import check_events, check_not_flat
from .._shared.instances import projected_copy, with_data
from .._shared.limits import check_duration
from .._shared.log import logger, progress, warn
from .._shared.spans import time_slice
from ._background import WORK_SIZE
from ._design import Piece
from ._estimate import MAX_CHUNK, Estimate
from ._fitted import Fitted, Recording, inverse_noise, whole_piece
from ._model import Select
from ._recording import Continuous, Trials
from ._response import Posterior
from ._sources import Selection


class Application:
    """A fitted model together with a recording."""

    def __init__(
        self, fitted: Fitted, inst: Any, events: Any, with_background: bool | str
    ) -> None:
        self.inst, self.sfreq = inst, fitted.timing.sfreq
        self.recording: Recording
        known = None
        if isinstance(inst, mne.io.BaseRaw):
            self.recording = Continuous(inst, fitted.whitener, fitted.timing, True)
            known = self._take_events(fitted, self.recording, events)
        else:
            self.recording = Trials(inst, fitted.whitener, fitted.timing)
            if not self.recording.n_usable:
                raise ValueError("The data are too short for this model: crop less.")
        if self.recording.n_usable > 1:
            check_not_flat(self.recording.spread, fitted.whitener.names)
        if _has_input(fitted):
            fitted = self._match_inputs(fitted)
        self.fitted, self.response = fitted, known or fitted.solve(self.recording)
        if with_background == "auto":
            with_background = self.response is None or not isinstance(inst, mne.Evoked)
        if not with_background and self.response is None:
            raise ValueError(
                "background=False needs a separate response: fit and apply with "
                "events and input_effect='prior'."
            )
        self.with_background = bool(with_background)

    @staticmethod
    def _take_events(fitted: Fitted, raw: Continuous, events: Any) -> Posterior | None:
        """Set the stimuli, and give the response if it is already known."""
        locked = fitted.locked
        if raw.n_missing:
            warn("BAD spans hold NaN or infinity, which is taken as zero.")
        if events is not None and fitted.prior is None and not _has_input(fitted):
            raise ValueError("The fit has no input term: leave events out.")
        if events is None and locked is not None and locked.events is not None:
            found = raw.fingerprints(locked.events)
            inside = np.isfinite(found + locked.fingerprints).all(axis=1)
            expected = np.asarray(locked.fingerprints)[inside]
            found = found[inside]
            same = np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)
            if same or _alike(found, expected):
                raw.set_events(locked.events, locked.codes)
                known = same and isinstance(locked.response, Posterior)
                return cast(Posterior, locked.response) if known else None
            logger.info(
                "This is not the fitted recording: pass events for its response."
            )
        raw.set_events(None if events is None else check_events(events))
        return None

    def _match_inputs(self, fitted: Fitted) -> Fitted:
        """Put the columns of B in the order of this recording's conditions."""
        assert fitted.locked is not None
        known, recording = fitted.locked, self.recording
        order = []
        for name, code in zip(recording.conditions, recording.codes, strict=True):
            if name in known.conditions:
                order.append(known.conditions.index(name))
            elif not isinstance(self.inst, mne.Evoked) and code in known.codes:
                order.append(known.codes.index(code))
            elif len(known.codes) == len(recording.codes) == 1:
                order.append(0)
            else:
                raise ValueError(
                    f"There is no input effect for the condition {name!r}, only for "
                    f"{known.conditions}. Rename or drop it."
                )
        lags = np.arange(len(fitted.timing.lags))
        columns = np.append(np.array(order, int)[:, None] * len(lags) + lags, -1)
        inputs = fitted.parameters.inputs[:, columns]
        return replace(fitted, parameters=replace(fitted.parameters, inputs=inputs))

    def _estimate(self, select: Select, std: bool = False) -> Estimate:
        background = self.fitted.background() if self.with_background else None
        head, decim = self.fitted.head, self.fitted.timing.decim
        return Estimate(head, self.response, background, decim, select, std)

    def _pieces(self) -> Iterator[Piece]:
        if isinstance(self.recording, Continuous):
            return self.recording.pieces()
        n_values = self.fitted.head.gain.shape[1] * len(self.inst.times)
        return self.recording.pieces(max(WORK_SIZE // n_values, 1))

    def _origin(self) -> int:
        if isinstance(self.recording, Continuous):
            return self.recording.first
        return int(self.recording.samples[0])

    def stcs(
        self, selection: Selection, output: str, window: slice, size: int
    ) -> Iterator[Any]:
        """Give an estimate for each trial, or for up to ``size`` samples of Raw."""
        estimate, origin = self._estimate(selection, output == "std"), self._origin()
        scale: Any = 1.0
        if output == "zscore":
            weight = np.sqrt(getattr(self.recording, "nave", 1.0))
            scale = inverse_noise(estimate.null_variance(weight), selection)

        def wrap(parts: list[np.ndarray], start: int) -> Any:
            data = np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]
            return selection.wrap(data, self.inst.times[start - origin], self.sfreq)

        span = origin + window.start, origin + window.stop
        pieces = progress(self._pieces(), "Smoothing")
        if isinstance(self.recording, Trials):
            for piece in pieces:
                chunks = [rows for _, rows in estimate.chunks(piece, span)]
                for k in range(piece.data.shape[1]):
                    parts = [selection.combine(rows[:, k] * scale) for rows in chunks]
                    yield wrap(parts, span[0])
            return
        first, array = span[0], None
        for start, rows in (c for p in pieces for c in estimate.chunks(p, span)):
            if array is None:
                array = np.empty(selection.shape(min(size, span[1] - first)))
            stop = start + rows.shape[2]
            array[..., start - first : stop - first] = selection.combine(
                rows[:, 0] * scale
            )
            if stop == span[1] or first + size < min(stop + MAX_CHUNK, span[1]):
                yield wrap([array[..., : stop - first]], first)
                first, array = stop, None

    def residual(self) -> Any:
        """Subtract the fields of the estimate from the projected data."""
        whitener, gain = self.fitted.whitener, self.fitted.head.gain
        estimate = self._estimate(lambda states: gain @ states)
        axis = 2 if isinstance(self.recording, Continuous) else 1
        parts = [whole_piece(estimate, piece) for piece in self._pieces()]
        fields = whitener.colorer @ np.concatenate(parts, axis).swapaxes(0, 1)
        data = projected_copy(self.inst, whitener.names).get_data()
        return with_data(self.inst, whitener.names, data - fields.reshape(data.shape))


def _alike(found: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether two sets of fingerprints are of one recording, processed apart."""
    if len(found) < 8:
        return False
    a, b = found - found.mean(axis=0), expected - expected.mean(axis=0)
    return bool(np.vdot(a, b) > 0.75 * np.linalg.norm(a) * np.linalg.norm(b))


def _has_input(fitted: Fitted) -> bool:
    return fitted.parameters.inputs.shape[1] > 1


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
