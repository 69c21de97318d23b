"""Expectation maximisation for the coupled background, the input and the noise.

It starts cheaply, from a model that is independent over components.

The E step is the smoother. The M steps are closed forms in its sums:

- each variance is multiplied by the root of its observed over its expected power,
  which minimises a bound on the misfit, and much sooner than plain EM;
- alpha solves the paper's normal equations, with the information that the sensors
  carry in place of that of a fully observed state;
- B and the initial mean regress the smoothed process noise on the input.

Steps are stretched while the objective rises and shortened when it would fall.

A prior draws the sources' process noise to a common level. With l the variances over
their best common level, its logarithm is -ν/2 Σ (l + 1/l - 2), for a pseudo-count ν.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from ..._utils.log import logger, progress
from .._em import MAX_FACTOR, MIN_NOISE, History, noise_groups
from .._inputs.design import Batch
from .parameters import Held, Parameters
from .reduction import reduce_model
from .smoother import Expected, Smoother
from .transition import MAX_RADIUS, CoupledHead, StableSet

_MAX_FREQS = 256  # enough for a spectrum of one pole

# Each source's process noise is drawn to the common level, as if by this many
# observations. A short average can then not give each source a level of its own.
_PSEUDO_COUNT = 2.0
_MIN_RATIO = 1e-2  # of observed over expected power, which may be exactly zero
# Beyond these the first state is as good as fixed or free.
_INITIAL_SCALES = (1e-3, 1e6)
# A step that gains is made this much longer the next time, up to a limit.
_STRETCH, _MAX_STRETCH = 1.5, 4.0


def start_parameters(head: CoupledHead, batches: list[Batch], held: Held) -> Parameters:
    """Fit uncoupled sources of one level by Whittle's likelihood.

    That model is independent over the components, which are the eigenvectors of
    the depth-weighted gain.
    """
    alpha, q = held.alpha, held.q
    n_freqs = min(max(len(batch.data) for batch in batches), _MAX_FREQS)
    power, count = np.zeros((n_freqs, len(head.gain))), np.zeros((n_freqs, 1))
    for batch in batches:
        n_times, n_segments, _ = batch.data.shape
        bins = np.arange(n_times) * n_freqs // n_times
        np.add.at(
            power, bins, np.sum(dct(batch.data, axis=0, norm="ortho") ** 2, axis=1)
        )
        np.add.at(count, bins, n_segments)
    level = power.sum() / count.sum() / len(head.gain)
    shape = head.depth if q is None else q
    seen = np.sum(head.root(shape, head.gain.T) ** 2, axis=0)
    groups = noise_groups(len(seen))
    cosine = np.cos(np.pi * (np.arange(n_freqs)[:, None] + 0.5) / n_freqs)

    def misfit(values: np.ndarray) -> float:
        a, noise = np.tanh(values[0]), np.exp(values[2:])[groups]
        spectra = np.exp(values[1]) * seen / (1 + a**2 - 2 * a * cosine) + noise
        return np.sum(count * np.log(spectra / level) + power / spectra) / count.sum()

    def around(center: float, below: float, above: float) -> tuple[float, ...]:
        return center, center - below, center + above

    most = np.arctanh(MAX_RADIUS)
    a = (0, -most, most) if alpha is None else around(np.arctanh(alpha[0]), 0, 0)
    scale = around(np.log(0.3 * level / seen.mean()), 8, 8) if q is None else (0, 0, 0)
    noise = around(np.log(level), 12, 5) if held.learn_noise else (0, 0, 0)
    table = np.array([a, scale, *[noise] * (groups[-1] + 1)], float)
    best = minimize(misfit, table[:, 0], bounds=table[:, 1:], tol=1e-12).x
    if alpha is None:
        alpha = np.tanh(best[0]) * np.eye(len(head.kernels.scales) + 1)[0]
    noise_levels = np.exp(best[2:])[groups]
    first = np.concatenate([batch.data[0] for batch in batches])
    scales = np.geomspace(0.1, 10 / (1 - alpha[0] ** 2), 30)
    variances = np.exp(best[1]) * seen * scales[:, None] + noise_levels
    misfits = np.sum(np.log(variances) + np.mean(first**2, axis=0) / variances, axis=1)
    return Parameters(
        alpha=alpha,
        q=np.exp(best[1]) * shape,
        noise=noise_levels,
        initial_scale=float(scales[misfits.argmin()]),
        inputs=held.inputs,
    )


@dataclass(kw_only=True)
class Moments:
    """Parameters with their E step."""

    parameters: Parameters
    smoother: Smoother
    log_likelihood: float
    objective: float
    observed: Expected
    zz: np.ndarray  # z[t] z[t]' over all but the last sample
    input_r: np.ndarray  # (n_inputs, n_reduced), r summed for each input


class EM:
    """One run of EM on a fixed reduction, so that its objective is one function."""

    def __init__(
        self, head: CoupledHead, batches: list[Batch], held: Held, reduction_tol: float
    ) -> None:
        self.head, self.batches, self.held = head, batches, held
        self.start = start_parameters(head, batches, held)
        self.reduction = reduce_model(
            head, self.start, reduction_tol, free=held.alpha is None, slow=False
        )
        self.n_values = sum(batch.data.size for batch in batches)
        power = sum(np.vdot(batch.data, batch.data) for batch in batches)
        self.min_noise = MIN_NOISE * power / self.n_values
        free = held.free_inputs
        self.designs = [batch.input_design(len(free)) for batch in batches]
        self.stable = StableSet(self.head.kernels)
        if free.any():
            design = sparse.vstack(self.designs, format="csc")[:, free]
            gram = design.T @ design
            ridge = 1e-8 * gram.diagonal().max() * sparse.eye_array(gram.shape[0])
            self.regression = splu(sparse.csc_array(gram + ridge))

    def run(self, max_iter: int, tol: float) -> tuple[Parameters, History]:
        """Iterate until the objective gains less than ``tol`` for each value."""
        last, stretch, objective = self._expect(self.start), 1.0, list[float]()
        for _ in progress(range(max_iter), "Kalman EM"):
            before, target = last.objective, self._maximize(last)
            for length, damping in ((stretch, 1), (1, 0.25), (0.5, 0)):
                trial = self._expect(
                    self._step(last.parameters, target, length, damping)
                )
                if trial.objective >= before:
                    last = trial
                    break
            stretch = min(_STRETCH * stretch, _MAX_STRETCH) if damping == 1 else 1.0
            objective.append(last.objective)
            gain = (trial.objective - before) / self.n_values
            logger.debug("    objective %.6g, gain %.2g", last.objective, gain)
            # The first gain is over a start from another model, and proves nothing.
            converged = abs(gain) <= tol and len(objective) > 1
            if converged or gain < -tol:
                break
        return last.parameters, History(
            objective=np.array(objective),
            log_likelihood=last.log_likelihood,
            last_gain=gain,
            converged=converged,
        )

    def _expect(self, parameters: Parameters) -> Moments:
        smoother = self.reduction.smoother(parameters)
        size = len(smoother.A)
        rr, rr_initial, rz, zz = np.zeros((4, size, size))
        uu, log_likelihood = np.zeros(len(smoother.R)), 0.0
        inputs = parameters.inputs.T @ self.reduction.basis
        input_r = np.zeros_like(inputs)
        for batch, design in zip(self.batches, self.designs, strict=True):
            smoothed = smoother.smooth(batch.data, batch.drive(inputs))
            r = smoothed.r[1:].reshape(-1, size)
            z = smoother.states(smoothed)[:-1].reshape(-1, size)
            rr += r.T @ r
            rr_initial += smoothed.r[0].T @ smoothed.r[0]
            rz += r.T @ z
            zz += z.T @ z
            uu += np.einsum("tsi,tsi->i", smoothed.u, smoothed.u)
            input_r += design.T @ smoothed.r.reshape(-1, size)
            log_likelihood += smoothed.log_likelihood
        objective = log_likelihood
        if self.held.q is None:
            levels = self._levels(parameters.q)
            objective -= _PSEUDO_COUNT / 2 * np.sum(levels + 1 / levels - 2)
        return Moments(
            parameters=parameters,
            smoother=smoother,
            log_likelihood=log_likelihood,
            objective=objective,
            observed=Expected(rr, rr_initial, rz, uu),
            zz=zz,
            input_r=input_r,
        )

    def _levels(self, q: np.ndarray) -> np.ndarray:
        """Get l, for variances that the depth weights scale."""
        relative = q / self.head.depth
        return relative * np.sqrt(np.sum(1 / relative) / np.sum(relative))

    def _expected(self, smoother: Smoother) -> Expected:
        counts = Counter(len(b.data) for b in self.batches for _ in b.starts)
        parts = [[n * x for x in smoother.expected(size)] for size, n in counts.items()]
        return Expected(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))

    def _maximize(self, last: Moments) -> Parameters:
        """Take the M steps, with E[·] what the model expects of a smoothed sum.

        q_i ← q_i √(Σ r_i² / E[Σ r_i²]), and likewise R from u and the initial scale.
        Under the prior, which leaves the common ratio c free, the ratio of a source is
        c (observed / √c + ν / l) / (expected √c + ν l).
        alpha ← alpha + I⁻¹ d, with d_k = tr K_k' (Σ r z' - E[Σ r z']) and
        I_kl = tr K_k' N K_l Σ z z', projected on the stable set.
        B ← B + Q Σ r d' (Σ d d')⁻¹, for the design d of the inputs.
        """
        old, smoother, observed = last.parameters, last.smoother, last.observed
        expected = self._expected(smoother)
        new = replace(old)
        ratio = np.vdot(observed.rr_initial, smoother.Q) / np.vdot(
            expected.rr_initial, smoother.Q
        )
        new.initial_scale = old.initial_scale * np.sqrt(max(ratio, _MIN_RATIO))
        if self.held.q is None:
            data, trace = (
                old.q
                * self.reduction.source_traces(m.rr + old.initial_scale * m.rr_initial)
                for m in (observed, expected)
            )
            root = np.sqrt(max(data.sum() / trace.sum(), _MIN_RATIO))
            levels = self._levels(old.q)
            above = data / root + _PSEUDO_COUNT / levels
            below = trace * root + _PSEUDO_COUNT * levels
            new.q = old.q * root * np.sqrt(above / below)
        if self.held.learn_noise:
            groups = noise_groups(len(old.noise))
            ratio = np.bincount(groups, observed.uu) / np.bincount(groups, expected.uu)
            new.noise = old.noise * np.sqrt(np.maximum(ratio, _MIN_RATIO))[groups]
        if self.held.alpha is None:
            kernels = self.reduction.kernels
            score = np.tensordot(kernels, observed.rz - expected.rz)
            information = np.tensordot(
                smoother.N @ kernels, kernels @ last.zz, ((1, 2), (1, 2))
            )
            information = (information + information.T) / 2
            step = np.linalg.lstsq(information, score, rcond=1e-10)[0]
            new.alpha = self.stable.nearest(old.alpha + step, information)
            new.alpha[abs(new.alpha) < 1e-12] = 0
        if self.held.free_inputs.any():
            free = self.held.free_inputs
            change = self.regression.solve(last.input_r[free])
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
            factor = (after / before) ** length
            return before * np.clip(factor, 1 / MAX_FACTOR, MAX_FACTOR)

        alpha = old.alpha + (target.alpha - old.alpha) * damping
        noise = scaled(old.noise, target.noise)
        initial = scaled(np.array(old.initial_scale), np.array(target.initial_scale))
        return Parameters(
            alpha=alpha,
            q=scaled(old.q, target.q),
            noise=np.maximum(noise, np.minimum(old.noise, self.min_noise)),
            initial_scale=float(np.clip(initial, *_INITIAL_SCALES)),
            inputs=old.inputs + length * (target.inputs - old.inputs),
        )
