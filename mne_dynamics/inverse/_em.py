"""Expectation maximisation for the background, the input and the noise.

The E step is the smoother. The M steps are closed forms in its sums:

- each variance is multiplied by the root of its observed over its expected power,
  which minimises a bound on the misfit, and much sooner than plain EM;
- alpha solves the paper's normal equations, with the information that the sensors
  carry in place of that of a fully observed state;
- B and the initial mean regress the smoothed process noise on the input.

Steps are stretched while the objective rises and shortened when it would fall.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._shared.log import logger, progress
from ._design import Batch
from ._model import Parameters, Reduction
from ._response import Response
from ._smoother import Expected, Smoother
from ._start import noise_groups
from ._transition import StableSet

# Each source's process noise is drawn to the common level, as if by this many
# observations. A short average can then not give each source a level of its own.
_PSEUDO_COUNT = 2.0


@dataclass
class Free:
    """Which parameters are learned."""

    alpha: bool
    q: bool
    noise: bool
    inputs: np.ndarray  # (n_inputs,), bool


@dataclass
class State:
    """Parameters with their E step."""

    parameters: Parameters
    smoother: Smoother
    log_likelihood: float
    objective: float
    observed: Expected
    zz: np.ndarray  # z[t] z[t]' over all but the last sample
    input_r: np.ndarray  # (n_inputs, n_reduced), r summed for each input
    lag_u: np.ndarray  # (n_conditions * n_lags, n_components), u summed for each lag


class EM:
    """One run of EM on a fixed reduction, so that its objective is one function."""

    def __init__(
        self,
        reduction: Reduction,
        batches: list[Batch],
        free: Free,
        response: Response | None,
    ) -> None:
        self.reduction, self.batches = reduction, batches
        self.head, self.free, self.response = reduction.head, free, response
        self.n_values = sum(batch.data.size for batch in batches)
        power = sum(np.vdot(batch.data, batch.data) for batch in batches)
        self.min_noise = 1e-6 * power / self.n_values
        self.designs = [batch.input_design(len(free.inputs)) for batch in batches]
        self.stable = StableSet(self.head.kernels)
        self.objective: list[float] = []
        self.converged = False
        self.gain = np.inf  # in the last iteration, in nats for each value
        if free.inputs.any():
            design = sparse.vstack(self.designs, format="csc")[:, free.inputs]
            gram = design.T @ design
            ridge = 1e-8 * gram.diagonal().max() * sparse.eye_array(gram.shape[0])
            self.regression = splu(sparse.csc_array(gram + ridge))

    def run(self, start: Parameters, max_iter: int, tol: float) -> State:
        """Iterate, and return the last parameters with their E step."""
        state = self._expect(start, self.reduction.smoother(start))
        stretch = 1.0
        for _ in progress(range(max_iter), "Kalman EM"):
            before = state.objective
            if self.response is not None:
                gradient = self.response.gradient(state.lag_u)
                self.response.solve(state.smoother, gradient, 3, 1e-3)
                state = self._expect(state.parameters, state.smoother)
            target = self._maximize(state)
            for length, damping in ((stretch, 1), (1, 0.25), (0.5, 0)):
                trial = self._step(state.parameters, target, length, damping)
                candidate = self._expect(trial, self.reduction.smoother(trial))
                if candidate.objective >= state.objective:
                    state = candidate
                    break
            stretch = min(1.5 * stretch, 4) if damping == 1 else 1.0
            self.objective.append(state.objective)
            self.gain = (state.objective - before) / self.n_values
            logger.debug("    objective %.6g, gain %.2g", state.objective, self.gain)
            # The first gain is over a start from another model, and proves nothing.
            self.converged = self.gain <= tol and len(self.objective) > 1
            if self.converged:
                break
        return state

    def _levels(self, q: np.ndarray) -> np.ndarray:
        """Compare each source's process noise with the best common level."""
        relative = q / self.head.depth
        return relative * np.sqrt(np.sum(1 / relative) / np.sum(relative))

    def _expect(self, parameters: Parameters, smoother: Smoother) -> State:
        size = len(smoother.A)
        rr, rr_initial, rz, zz = np.zeros((4, size, size))
        uu, log_likelihood = np.zeros(len(smoother.R)), 0.0
        inputs = parameters.inputs.T @ self.reduction.basis
        input_r = np.zeros_like(inputs)
        lag_u = np.zeros((self.batches[0].design.shape[1], len(uu)))
        lagged = None if self.response is None else self.response.at_sensors()
        for batch, design in zip(self.batches, self.designs, strict=True):
            data = batch.data if lagged is None else batch.less(lagged).data
            smoothed = smoother.smooth(data, batch.drive(inputs))
            r = smoothed.r[1:].reshape(-1, size)
            z = smoother.states(smoothed)[:-1].reshape(-1, size)
            rr += r.T @ r
            rr_initial += smoothed.r[0].T @ smoothed.r[0]
            rz += r.T @ z
            zz += z.T @ z
            uu += np.einsum("tsi,tsi->i", smoothed.u, smoothed.u)
            input_r += design.T @ smoothed.r.reshape(-1, size)
            lag_u += batch.gather(smoothed.u)
            log_likelihood += smoothed.log_likelihood
        objective = log_likelihood
        if self.response is not None:
            objective += self.response.log_prior()
        if self.free.q:
            levels = self._levels(parameters.q)
            objective -= _PSEUDO_COUNT / 2 * np.sum(levels + 1 / levels - 2)
        observed = Expected(rr, rr_initial, rz, uu)
        return State(
            parameters,
            smoother,
            log_likelihood,
            objective,
            observed,
            zz,
            input_r,
            lag_u,
        )

    def _expected(self, smoother: Smoother) -> Expected:
        counts: dict[int, int] = {}
        for n_times, n_segments, _ in (batch.data.shape for batch in self.batches):
            counts[n_times] = counts.get(n_times, 0) + n_segments
        parts = [
            [count * moment for moment in vars(smoother.expected(n_times)).values()]
            for n_times, count in counts.items()
        ]
        return Expected(
            *(np.sum(moments, axis=0) for moments in zip(*parts, strict=True))
        )

    def _maximize(self, state: State) -> Parameters:
        old, smoother, observed = state.parameters, state.smoother, state.observed
        expected = self._expected(smoother)
        new = replace(old)
        ratio = np.vdot(observed.rr_initial, smoother.Q) / np.vdot(
            expected.rr_initial, smoother.Q
        )
        new.initial_scale = old.initial_scale * np.sqrt(max(ratio, 1e-2))
        if self.free.q:
            data, trace = (
                old.q
                * self.reduction.source_traces(m.rr + old.initial_scale * m.rr_initial)
                for m in (observed, expected)
            )
            data, trace = np.maximum(data, 0), np.maximum(trace, 0)
            common = np.sqrt(max(data.sum() / trace.sum(), 1e-2))
            levels = self._levels(old.q)
            data = data / common + _PSEUDO_COUNT / levels
            trace = trace * common + _PSEUDO_COUNT * levels
            new.q = old.q * common * np.sqrt(data / trace)
        if self.free.noise:
            groups = noise_groups(len(old.noise))
            ratio = np.bincount(groups, observed.uu) / np.bincount(groups, expected.uu)
            new.noise = old.noise * np.sqrt(np.maximum(ratio, 1e-2))[groups]
        if self.free.alpha:
            kernels = self.reduction.kernels
            slope = np.tensordot(kernels, observed.rz - expected.rz)
            information = np.tensordot(
                smoother.N @ kernels, kernels @ state.zz, ((1, 2), (1, 2))
            )
            information = (information + information.T) / 2
            step = np.linalg.lstsq(information, slope, rcond=1e-10)[0]
            new.alpha = self.stable.nearest(old.alpha + step, information)
            new.alpha[abs(new.alpha) < 1e-12] = 0
        if self.free.inputs.any():
            free = self.free.inputs
            change = self.regression.solve(state.input_r[free])
            new.inputs = old.inputs.copy()
            new.inputs[:, free] += self.head.cover(
                old.q, self.reduction.basis @ change.T
            )
        return new

    def _step(
        self, old: Parameters, target: Parameters, length: float, damping: float
    ) -> Parameters:
        """Move toward the M step's target; alpha never passes it, to stay stable."""

        def scaled(before: np.ndarray, after: np.ndarray) -> np.ndarray:
            return before * np.clip((after / before) ** length, 1 / 30, 30)

        alpha = old.alpha + (target.alpha - old.alpha) * damping
        noise = scaled(old.noise, target.noise)
        initial = scaled(np.array(old.initial_scale), np.array(target.initial_scale))
        return Parameters(
            alpha,
            scaled(old.q, target.q),
            np.maximum(noise, np.minimum(old.noise, self.min_noise)),
            float(np.clip(initial, 1e-3, 1e6)),
            old.inputs + length * (target.inputs - old.inputs),
        )
