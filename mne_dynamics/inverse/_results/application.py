"""Applying a fitted model to a recording, for source estimates and residuals."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..._data.instances import projected_copy, with_data
from ..._data.spans import time_slice
from ..._data.whitening import check_live
from ..._utils.checks import check_events
from ..._utils.limits import check_duration
from ..._utils.log import logger, progress, warn
from .._data.averages import Averages
from .._data.continuous import Continuous
from .._data.design import WORK_SIZE, Piece
from .._data.head import Rows
from .._data.recording import open_recording
from .._data.trials import Trials
from .._response.components import ComponentFilter
from .._response.filter import Response
from .estimate import MAX_CHUNK, AnyResponse, Estimate, inverse_noise
from .fitted import Fitted
from .residual import REFIT, describe_loss, warn_if_foreign
from .selection import Selection
from .variation import Variation

_SAME = 1e-4  # the relative difference of fingerprints that single precision leaves
# So many fingerprints, correlated this well, are of one recording filtered otherwise.
_MIN_FINGERPRINTS, _ALIKE = 8, 0.75


class Application:
    """A fitted model together with a recording."""

    def __init__(
        self, fitted: Fitted, inst: Any, events: Any, with_background: bool | str
    ) -> None:
        fitted.check_info(inst.info)
        self.inst, self.sfreq = inst, fitted.timing.sfreq
        self.recording = open_recording(inst, fitted.whitener, fitted.timing)
        self.response: AnyResponse | None = None
        self.averages: Averages | None = None
        self.variation: Variation | None = None
        if isinstance(self.recording, Continuous):
            self.response = self._take_events(fitted, self.recording, events)
            self._take_regressors(fitted, self.recording)
            if self.recording.n_missing:
                warn("BAD spans hold NaN or infinity, which is taken as zero.")
        elif not self.recording.n_usable:
            raise ValueError("The data are too short for this model: crop less.")
        if self.recording.n_usable > 1:
            check_live(self.recording.spread, fitted.whitener.names, inst.info)
        fitted.check_band(self.recording, inst.info)
        self.fitted = self._match_inputs(fitted) if fitted.has_input else fitted
        if with_background == "auto":
            with_background = fitted.prior is None or not isinstance(inst, mne.Evoked)
        # Data from before the stimulus hold only background.
        only_background = with_background and not self.recording.covered().any()
        if self.response is None and not only_background:
            self.response, self.averages = self.fitted.solve(self.recording)
        if not with_background and self.response is None:
            raise ValueError(
                "background=False needs a separate response: fit and apply with "
                "events and input_effect='prior'."
            )
        self.with_background = bool(with_background)

    @staticmethod
    def _take_events(
        fitted: Fitted, raw: Continuous, events: Any
    ) -> AnyResponse | None:
        """Set the stimuli, and give the response if it is already known."""
        locked = fitted.locked
        if events is not None and fitted.prior is None and not fitted.has_input:
            raise ValueError("The fit has no input term: leave events out.")
        if events is None and locked is not None and locked.events is not None:
            found = raw.fingerprints(locked.events)
            inside = np.isfinite(found + locked.fingerprints).all(axis=1)
            expected = np.asarray(locked.fingerprints)[inside]
            found = found[inside]
            same = np.linalg.norm(found - expected) < _SAME * np.linalg.norm(expected)
            if same or _alike(found, expected):
                raw.set_events(locked.events, locked.codes)
                known = locked.response
                return known if same and not isinstance(known, np.ndarray) else None
            logger.info(
                "This is not the fitted recording: pass events for its response."
            )
        raw.set_events(None if events is None else check_events(events))
        return None

    def _take_regressors(self, fitted: Fitted, raw: Continuous) -> None:
        """Take the fit's regressors, if they are channels here too."""
        names = fitted.locked.regressors if fitted.locked else []
        if set(names) & set(self.inst.ch_names):
            inst, held = self.inst, self.inst.ch_names
            # One that is constant in these data has no response in them.
            raw.set_regressors(
                [n for n in names if n not in held or np.ptp(inst[held.index(n)][0])]
            )
        elif names:
            logger.info("The Raw has no channels %s, so no response to them.", names)
        if names:
            self.response = None  # The events' fingerprints say nothing of these.

    def with_variation(self) -> "Application":
        """Let the response vary over trials, and take that out of the background."""
        prior, trials = self.fitted.prior, self.recording
        if self.with_background and self.response is not None:
            several = isinstance(trials, Trials) and trials.can_split()
            if isinstance(prior, ComponentFilter) and several:
                assert isinstance(trials, Trials)
                self.variation = Variation(prior, trials)
                trials.data = trials.data - self.variation.fields()
        return self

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

    def check_response(self, whole_epoch: bool) -> None:
        """Warn if the response leaves out a signal of this recording."""
        response, averages = self.response, self.averages
        assert response is not None
        if isinstance(response, Response) and averages is not None:
            if warn_if_foreign(response, averages):
                return
        fields = response.at_sensors()
        if loss := describe_loss(self.recording, averages, fields, whole_epoch, REFIT):
            warn(loss)

    def estimate(
        self, rows: Rows | None, *, std: bool = False, ongoing: bool = False
    ) -> Estimate:
        """Prepare the estimate of some rows, or else of the fields."""
        background = self.fitted.background() if self.with_background else None
        head = self.fitted.head
        return Estimate(head, self.response, background, rows, std=std, ongoing=ongoing)

    def pieces(self, bad: bool = True) -> Iterator[Piece]:
        """Give the recording in pieces whose states fit in the work arrays."""
        if isinstance(self.recording, Continuous):
            return self.recording.pieces(bad=bad)
        n_values = self.fitted.head.gain.shape[1] * len(self.inst.times)
        return self.recording.pieces(max(WORK_SIZE // n_values, 1))

    def _null_variance(self, rows: Rows) -> np.ndarray:
        """Get the most that each row varies if the data hold no response."""
        variance = np.zeros(len(rows.owners))
        if self.response is not None:
            count = len(self.recording.counts)
            # The variances of the conditions add up, so this is their mean.
            variance += self.response.variance(
                np.full(count, count**-0.5), rows, True
            ).max(1)
        if self.with_background:
            nave = getattr(self.inst, "nave", 1.0)
            variance += self.fitted.background().variance(rows).null() / nave
        if self.variation is not None:
            variance += self.variation.noise(rows).max(axis=1)
        return variance

    def stcs(
        self, selection: Selection, output: str, window: slice, size: int
    ) -> Iterator[Any]:
        """Give an estimate for each trial, or for up to ``size`` samples of Raw."""
        estimate = self.estimate(selection, std=output == "std")
        origin, scale = self.recording.span[0], None
        if output == "zscore":
            scale = inverse_noise(self._null_variance(selection), selection)

        def combine(rows: np.ndarray) -> np.ndarray:
            return selection.combine(rows if scale is None else rows * scale)

        def wrap(data: np.ndarray, start: int) -> Any:
            return selection.wrap(data, self.inst.times[start - origin], self.sfreq)

        span = origin + window.start, origin + window.stop
        pieces = progress(self.pieces(), "Smoothing")
        if isinstance(self.recording, Trials):
            trials = (
                np.hstack([rows[:, k] for _, rows in chunks])
                for piece in pieces
                for chunks in [list(estimate.chunks(piece, span))]
                for k in range(piece.n_segments)
            )
            varied = self._varied(trials, selection, output == "std", window)
            yield from (wrap(combine(rows), span[0]) for rows in varied)
            return
        first, array = span[0], None
        for start, rows in (c for p in pieces for c in estimate.chunks(p, span)):
            if array is None:
                array = np.empty(selection.shape(min(size, span[1] - first)))
            stop = start + rows.shape[2]
            array[..., start - first : stop - first] = combine(rows[:, 0])
            if stop == span[1] or first + size < min(stop + MAX_CHUNK, span[1]):
                yield wrap(array[..., : stop - first], first)
                first, array = stop, None

    def _varied(
        self, trials: Iterator[np.ndarray], rows: Rows, std: bool, window: slice
    ) -> Iterator[np.ndarray]:
        """Add the variation of the response to each trial's rows, or to their std."""
        if self.variation is None:
            return trials
        variation = self.variation
        if std:
            noise = np.sqrt(variation.noise(rows)[:, window])
            return (np.hypot(each, noise) for each in trials)
        return (x + variation.rows(k, rows)[:, window] for k, x in enumerate(trials))

    def residual(self) -> Any:
        """Subtract the fields of the estimate from the projected data."""
        whitener, estimate = self.fitted.whitener, self.estimate(None)
        axis = 2 if isinstance(self.recording, Continuous) else 1
        parts = [estimate.whole(piece) for piece in self.pieces()]
        white = np.concatenate(parts, axis).swapaxes(0, 1)
        if self.variation is not None:
            white = white + self.variation.fields().mT
        fields = whitener.colorer @ white
        data = projected_copy(self.inst, whitener.names).get_data()
        return with_data(self.inst, whitener.names, data - fields.reshape(data.shape))


def _alike(found: np.ndarray, expected: np.ndarray) -> bool:
    """Tell whether two sets of fingerprints are of one recording, processed apart."""
    if len(found) < _MIN_FINGERPRINTS:
        return False
    a, b = found - found.mean(axis=0), expected - expected.mean(axis=0)
    return bool(np.vdot(a, b) > _ALIKE * np.linalg.norm(a) * np.linalg.norm(b))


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
