"""A fitted model, and its stimulus-locked results."""

from dataclasses import dataclass, replace
from functools import cached_property

import mne
import numpy as np

from ..._data.montage import forward_faults
from ..._data.whitening import (
    Whitener,
    check_compensation,
    check_projectors,
    check_sfreq,
)
from ..._io.migration.separable import SeparablePrior
from ..._utils.checks import check_number
from ..._utils.linalg import invert
from ..._utils.log import warn
from .._coupled.background import CoupledBackground
from .._coupled.parameters import Parameters
from .._coupled.transition import CoupledHead, spread
from .._inputs.averages import Averages
from .._inputs.forward import normals
from .._inputs.head import Rows
from .._inputs.recording import Recording
from .._inputs.timing import NYQUIST, Timing
from .._inputs.trials import Trials
from .._response.filter import Filter, Response
from .._rhythms.operator import WienerFilter, evoked_process
from .._rhythms.parameters import Rhythms
from .._rhythms.spectra import bin_edges
from .conditions import Condition, condition_weights
from .estimate import (
    AnyResponse,
    Estimate,
    Operator,
    inverse_noise,
    on_samples,
    response_rows,
)

# Data whose band is this much wider than the fit's were filtered otherwise.
_WIDER = 1.25


@dataclass(frozen=True, kw_only=True)
class Locked:
    """The stimulus-locked results of a fit."""

    conditions: list[str]
    codes: list[int]
    counts: np.ndarray  # of trials, for the conditions and then the regressors
    regressors: list[str]
    scales: np.ndarray  # (n_regressors,), their standard deviations
    samples: np.ndarray  # from the stimulus
    tmin: float
    # Under the prior, the response; otherwise the average smoothed state, of shape
    # (n_conditions, n_states, n_times).
    response: AnyResponse | np.ndarray
    events: np.ndarray | None  # of a Raw
    of_averages: bool

    def weights(self, condition: Condition) -> np.ndarray:
        """Turn a condition or a contrast into weights."""
        scales = dict(zip(self.regressors, self.scales, strict=True))
        known = self.conditions, self.codes, self.counts
        return condition_weights(condition, *known, scales, self.of_averages)

    def each(self) -> np.ndarray:
        """Get the weights of every condition, and then of every regressor."""
        return np.diag(1 / np.append(np.ones(len(self.codes)), self.scales))

    def nave(self, weights: np.ndarray) -> int:
        """Count the trials whose average has the noise of a weighted sum."""
        weights = weights / np.diag(self.each())
        return max(round(1 / np.sum(weights**2 / np.maximum(self.counts, 1e-12))), 1)


@dataclass(kw_only=True)
class Fitted:
    """Everything that a fit has learned."""

    forward: mne.Forward
    channels: list[str]  # in the order of the data
    head: CoupledHead
    whitener: Whitener
    timing: Timing
    parameters: Parameters  # with rhythms, the one process that is most like them
    rhythms: Rhythms | None
    prior: Filter | SeparablePrior | None
    step: int  # in samples, of the parameters
    reduction_tol: float
    compensation: int
    lowpass: float  # where the band of the data ends, in Hz
    objective: np.ndarray
    log_likelihood: float
    sparsity: float | None
    cv_score: float | None
    explained_variance: float = np.nan
    locked: Locked | None = None

    @cached_property
    def normals(self) -> np.ndarray:
        """The normal of each source."""
        return normals(self.forward)

    @cached_property
    def background(self) -> Operator:
        """The smoother of what the response leaves."""
        if self.rhythms is not None:
            return WienerFilter(self.head, self.rhythms, self.timing.sfreq)
        tol, decim = self.reduction_tol, self.timing.decim
        return CoupledBackground(self.head, self.parameters, tol, decim)

    @cached_property
    def stationary(self) -> WienerFilter:
        """The smoother of the background and the response as one stationary process."""
        rhythms, evoked = self.rhythms or self._uncoupled(), None
        if self.locked is not None and self.prior is not None:
            found = self.locked.response, self.locked.counts, self.timing.sfreq
            evoked = evoked_process(self.head, rhythms, *found)
        return WienerFilter(self.head, rhythms, self.timing.sfreq, evoked)

    @property
    def operator(self) -> Operator:
        """The fixed filter of single trials and of continuous data."""
        if self.prior is None or not len(self.stationary.topographies):
            return self.background
        return self.stationary

    def _uncoupled(self) -> Rhythms:
        """Describe the coupled process by its spectrum without the coupling."""
        decim, parameters = self.timing.decim, self.parameters
        edges = bin_edges(self.timing.sfreq, NYQUIST / decim)
        delays = np.exp(-1j * np.pi * decim * (edges[1:] + edges[:-1]))
        spectrum = decim / abs(1 - parameters.alpha[0] * delays) ** 2
        covariances = spectrum[:, None, None] * self.head.sensor_cov(parameters.q)
        return Rhythms(
            edges=edges,
            spectra=spectrum[None],
            q=parameters.q[None],
            precisions=invert(covariances + decim * np.diag(parameters.noise)),
        )

    @property
    def has_input(self) -> bool:
        """Whether B is among the parameters, free or given."""
        return self.parameters.inputs.shape[1] > 1

    def stimulated(self) -> Locked:
        """Get the stimulus-locked results, which there must be."""
        if self.locked is None:
            raise ValueError(
                "The fit had no stimuli. Pass events or regressors to fit."
            )
        return self.locked

    def filtered(self, method: str) -> Response:
        """Get the response, which must be that of a filter."""
        response = self.stimulated().response
        if not isinstance(response, Response):
            raise ValueError(
                f"{method} needs the prior of the response as it is learned now. Fit "
                "again, with input_effect='prior'."
            )
        return response

    def with_inputs_for(self, recording: Recording, by_code: bool) -> "Fitted":
        """Put the columns of B in the order of a recording's conditions."""
        known, order = self.stimulated(), []
        for name, code in zip(recording.conditions, recording.codes, strict=True):
            if name in known.conditions:
                order.append(known.conditions.index(name))
            elif by_code and code in known.codes:
                order.append(known.codes.index(code))
            elif len(known.codes) == len(recording.codes) == 1:
                order.append(0)
            else:
                raise ValueError(
                    f"There is no input effect for the condition {name!r}, only for "
                    f"{known.conditions}. Rename or drop it."
                )
        lags = np.arange(len(self.timing.lags))
        columns = np.append(np.array(order, int)[:, None] * len(lags) + lags, -1)
        inputs = self.parameters.inputs[:, columns]
        return replace(self, parameters=replace(self.parameters, inputs=inputs))

    def solve(self, recording: Recording) -> tuple[AnyResponse | None, Averages | None]:
        """Find the response in a recording, and the averages that a filter used."""
        if self.prior is None or not len(recording.counts):
            return None, None
        if not recording.covered().any():
            first, last = self.timing.lags[[0, -1]] / self.timing.sfreq
            raise ValueError(
                f"The data lie outside the fitted response, {first:g} to {last:g} s. "
                "Fit again on these times."
            )
        if isinstance(self.prior, SeparablePrior):
            batches = recording.batches()
            return self.prior.estimate(self.head, batches, self.parameters), None
        averages = recording.averages(self.prior.frame.atoms.shape[1])
        return self.prior.estimate(averages), averages

    def lock(self, recording: Recording, response: AnyResponse | None) -> Locked:
        """Keep the response, or else the average smoothed state of every condition."""
        samples, found = recording.samples, response
        if found is None:
            estimate = Estimate(self.head, None, self.background, Rows(self.head))
            if isinstance(recording, Trials):
                pieces = recording.mean_pieces()
                average = np.array([estimate.whole(piece)[:, 0] for piece in pieces])
            else:
                samples = samples - 1
                stimuli = replace(recording.stimuli, lags=samples)
                average = estimate.locked_average(recording.pieces(), stimuli)
        delay = (samples[0] - recording.samples[0]) / self.timing.sfreq
        return Locked(
            conditions=recording.conditions,
            codes=recording.codes,
            counts=recording.counts,
            regressors=recording.regressors,
            scales=recording.scales,
            samples=samples,
            tmin=float(recording.tmin + delay),
            response=average if found is None else found,
            events=recording.events,
            of_averages=isinstance(recording, Trials) and recording.of_averages,
        )

    def on_locked_samples(self, values: np.ndarray) -> np.ndarray:
        """Lay (n_rows, n_lags) values out over the times of the fitted trials."""
        return on_samples(values, self.timing.lags, self.stimulated().samples)

    def locked_rows(self, weights: np.ndarray, rows: Rows, output: str) -> np.ndarray:
        """Get a weighted sum of the conditions, shape (n_rows, n_times)."""
        locked = self.stimulated()
        samples, response = locked.samples, locked.response
        if not isinstance(response, np.ndarray):
            return self.on_locked_samples(
                response_rows(response, weights, rows, output)
            )
        mean = rows(np.tensordot(weights, response, 1))
        if output == "current":
            return mean
        variance = self.background.variance(rows)
        share = np.sum(weights**2 / locked.counts)
        if output == "zscore":
            return mean * inverse_noise(variance.null() * share, rows)
        if locked.events is not None:
            return np.sqrt(variance.steady()[:, None] * share) * np.ones(len(samples))
        grid = samples[samples % self.timing.decim == 0]
        steps = (samples - grid[0]) / self.timing.decim
        return np.sqrt(variance.posterior(len(grid), steps) * share)

    def input_effect(self) -> np.ndarray | None:
        """Get B, shape (n_conditions, n_states, n_lags), if there is one."""
        n_states, n_lags = self.head.gain.shape[1], len(self.timing.lags)
        if self.locked is None or isinstance(self.locked.response, np.ndarray):
            inputs = self.parameters.inputs[:, :-1].reshape(n_states, -1, n_lags)
            return inputs.swapaxes(0, 1).copy() if self.has_input else None
        # The input that makes the dynamics follow the response.
        each, rows = self.locked.each(), Rows(self.head)
        states = np.stack([self.locked.response.mean(w, rows) for w in each], axis=1)
        carried = spread(self.head.kernels.matrix(self.parameters.alpha), states)
        states[..., self.step :] -= carried[..., : -self.step]
        first = int(np.sum(self.timing.lags <= self.timing.onset))
        return np.pad(states[..., first:], ((0, 0), (0, 0), (0, 1))).swapaxes(0, 1)

    def band(self, fmin: float | None, fmax: float | None) -> np.ndarray:
        """Get the weights that sum the bins of the stationary model over a band."""
        sfreq, rhythms = self.timing.sfreq, self.stationary.rhythms
        low = 0.0 if fmin is None else check_number("fmin", fmin, 0)
        high = sfreq if fmax in (None, np.inf) else check_number("fmax", fmax, 0)
        top = min(self.lowpass, rhythms.edges[-1] * sfreq)
        if low >= min(high, top):
            raise ValueError(
                f"fmin={fmin} and fmax={fmax} hold nothing of the fitted band, 0 to "
                f"{top:.3g} Hz. Choose fmin below both that and fmax."
            )
        return rhythms.widths(low / sfreq, high / sfreq)

    def check_info(self, info: mne.Info) -> None:
        """Refuse sensors that the model does not describe."""
        check_sfreq(info, self.timing.sfreq)
        check_compensation(info, self.whitener.names, self.compensation)
        check_projectors(self.whitener.matrix, self.whitener.names, info)
        for fault in forward_faults(info, self.forward, self.channels):
            warn(fault)

    def check_band(self, recording: Recording, info: mne.Info) -> None:
        """Refuse data with a band that the fit has skipped as empty."""
        sfreq = self.timing.sfreq
        top = _WIDER * NYQUIST * sfreq / self.step
        if self.step > 1 and self.lowpass <= top < info["lowpass"]:
            if (edge := recording.edge() * sfreq) > top:
                raise ValueError(
                    f"The fit was low-passed at {self.lowpass:.3g} Hz and skips "
                    f"samples, but the data reach {edge:.3g} Hz. Filter them alike, or "
                    "fit with decim=1."
                )
