"""The steps of a fit, from the estimator's settings and a recording."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._shared.checks import (
    check_int,
    check_not_flat,
    check_number,
    check_option,
    check_type,
)
from .._shared.log import logger, warn
from .._shared.whitening import (
    check_compensation,
    compensation_grade,
    make_whitener,
    source_channels,
)
from ._data.averages import Averages
from ._data.band import NYQUIST, redundancy, resolution
from ._data.continuous import Continuous
from ._data.forward import couple, make_head
from ._data.recording import check_length, open_recording
from ._data.spectra import find_hum, sum_spectra
from ._data.window import response_lags
from ._learning.coupled import hold, learn_coupled
from ._learning.rhythms import RhythmsEM
from ._limits import check_fit_size
from ._model.parameters import Rhythms, Timing
from ._response.filter import Filter, Response
from ._response.prior import make_learner
from ._response.structure import band_covariances
from ._response.validation import DEFAULT_SPARSITY, cross_validate
from ._results.fitted import Fitted
from ._results.residual import (
    explained_continuous,
    explained_locked,
    is_open,
    warn_if_lost,
)
from ._smoothing.background import CoupledBackground

_MIN_STEPS = 16  # that decim="auto" leaves in the window
# Hum with more than this share of the power, which noise_cov does not describe, leaks
# into the other bands and draws their sources to its own pattern.
_MAX_HUM = 0.9


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A fitted model, what it was fitted with, and how well."""

    fitted: Fitted
    forward: mne.Forward
    channels: list[str]  # in the order of the data
    objective: np.ndarray
    log_likelihood: float
    explained_variance: float
    sparsity: float | None
    cv_score: float | None


class Fitting:
    """A fit under way: open the data, learn the response, then the background."""

    def __init__(
        self, settings: dict[str, Any], inst: Any, events: Any, reject: bool
    ) -> None:
        self.settings = given = SimpleNamespace(**settings)
        self.info, self.sfreq = inst.info, float(inst.info["sfreq"])
        self.by_prior = _is_text(given.input_effect, "prior")
        _check_settings(given)
        self.channels = _channels(inst.info, given.forward, given.noise_cov)
        # Sorted channels make even the rounding independent of their order.
        whitener = make_whitener(
            given.noise_cov, inst.info, sorted(self.channels), given.rank
        )
        self.head, self.whitener = make_head(
            given.forward,
            inst.info,
            whitener,
            given.loose,
            given.depth,
            given.length_scales,
        )
        self.coupled = self._is_coupled()
        self._open(inst, events, reject)
        if self.coupled:
            self.head = couple(self.head, given.forward)
        shape = len(self.recording.codes), len(self.recording.timing.lags)
        self.held = hold(self.head, shape, settings, self.by_prior)
        logger.info(
            "Fitting %d sources to %d components, %d condition(s), up to %.3g Hz",
            len(self.head.depth),
            len(self.head.gain),
            shape[0],
            self.edge * self.sfreq,
        )
        self.averages: Averages | None = None
        self.response: Response | None = None
        self.fields: np.ndarray | None = None
        self.sparsity: float | None = None
        self.cv_score: float | None = None

    def _is_coupled(self) -> bool:
        given = self.settings
        asked = dict(
            input_effect=not self.by_prior,
            alpha=given.alpha is not None,
            process_noise=given.process_noise is not None,
            learn_noise=not given.learn_noise,
            initial_state=given.initial_state is not None,
            length_scales=not isinstance(given.length_scales, str),
        )
        names = [name for name, is_set in asked.items() if is_set]
        if given.dynamics == "rhythms" and names:
            raise ValueError(
                f"{names[0]} is an option of dynamics='coupled'. Leave it at its "
                "default, or dynamics at 'auto'."
            )
        # Only where the sensors resolve every source can their coupling be seen.
        resolved = self.head.gain.shape[1] <= len(self.head.gain)
        return given.dynamics == "coupled" or (
            given.dynamics == "auto" and (bool(names) or resolved)
        )

    def _open(self, inst: Any, events: Any, reject: bool) -> None:
        """Open the recording, and find its band, its steps and its stimuli."""
        lags = response_lags(inst, self.settings.tmin, self.settings.tmax)
        check_fit_size(inst, events, lags, 1, self.head.gain.shape, self.by_prior)
        # B at one lag moves the state at the next.
        acting = np.array(lags) + (not self.by_prior)
        timing = Timing(sfreq=self.sfreq, decim=1, lags=acting, center=self.by_prior)
        self.recording = recording = open_recording(inst, self.whitener, timing, reject)
        check_length(recording)
        self.edge = recording.edge()
        self.step = self._step(len(lags))
        self.n_cosines = resolution(len(lags), self.edge)
        check_fit_size(
            inst, events, lags, self.n_cosines, self.head.gain.shape, self.by_prior
        )
        if self.coupled:
            recording.timing = replace(timing, decim=self.step)
            check_length(recording)
        if isinstance(recording, Continuous):
            recording.set_events(events)
            if events is not None:
                recording.events = events
                recording.marks = recording.fingerprints(events)
        check_not_flat(recording.spread, self.whitener.names)

    def _step(self, n_lags: int) -> int:
        given = self.settings
        if isinstance(given.decim, str):
            check_option("decim", given.decim, ("auto",))
            if self.by_prior and given.alpha is None and given.process_noise is None:
                return max(min(redundancy(self.edge), n_lags // _MIN_STEPS), 1)
            return 1
        if (decim := check_int("decim", given.decim)) > 1 and not self.by_prior:
            raise ValueError(
                "decim above 1 needs input_effect='prior'. Resample the data."
            )
        return decim

    def learn_response(self) -> None:
        """Learn the noise and the prior, with held-out trials as the judge."""
        recording, given = self.recording, self.settings
        if not recording.codes:
            return
        self.averages = recording.averages(self.n_cosines)
        if not self.by_prior:
            return
        if is_open(self.averages):
            warn(
                "Strictly periodic stimuli that overlap cannot be told apart, so much "
                "of the response is undetermined: lower tmax.",
                ConvergenceWarning,
            )
        structure = band_covariances(given.noise_cov, self.whitener, self.info)
        learner = make_learner(self.head, recording, self.n_cosines, structure)
        sparsity = None if isinstance(given.sparsity, str) else float(given.sparsity)
        if recording.can_split():
            halves = [recording.averages(self.n_cosines, half) for half in (0, 1)]
            sparsity, self.cv_score = cross_validate(
                learner, halves, recording.mixing, sparsity
            )
            logger.info("    Held-out R² %.2f at sparsity %g", self.cv_score, sparsity)
        self.sparsity = sparsity or DEFAULT_SPARSITY
        self.response = next(learner.filters(self.averages, [self.sparsity])).estimate(
            self.averages
        )
        self.fields = self.response.at_sensors()

    def learn_background(self) -> None:
        """Learn the dynamics of what the response leaves."""
        given, recording = self.settings, self.recording
        self.rhythms: Rhythms | None = None
        self.explained = np.nan
        if self.coupled:
            self.batches = [batch.less(self.fields) for batch in recording.batches()]
            self.parameters, history = learn_coupled(
                self.head,
                self.batches,
                self.held,
                given.reduction_tol,
                given.max_iter,
                given.tol,
            )
        else:
            top = NYQUIST / self.step
            spectra = sum_spectra(recording.pieces(), self.fields, self.sfreq, top)
            share, freq = find_hum(spectra, self.sfreq)
            if share > _MAX_HUM:
                warn(
                    f"Mains hum near {freq:g} Hz is {share:.0%} of the whitened data's "
                    "power, and distorts the estimate at other frequencies too. Remove "
                    "it with a notch or low-pass filter, and fit again."
                )
            em = RhythmsEM(self.head, spectra, recording.mixing, self.sfreq)
            history = em.run(given.max_iter, given.tol)
            self.rhythms, self.parameters = em.rhythms(), em.summary(self.step)
            self.explained = em.explained()
        self.history = history
        if not history.converged:
            warn(
                f"EM did not converge in {len(history.objective)} iterations: the last "
                f"gained {history.last_gain:.2g} in log-likelihood for each value, and "
                f"tol is {given.tol:g}. Raise max_iter.",
                ConvergenceWarning,
            )

    def finish(self) -> Outcome:
        """Put the model together, and tell of any signal that it loses."""
        given, recording = self.settings, self.recording
        prior: Filter | None = self.response.filter if self.response else None
        fitted = Fitted(
            head=self.head,
            whitener=self.whitener,
            timing=recording.timing,
            parameters=self.parameters,
            rhythms=self.rhythms,
            prior=prior,
            step=self.step,
            reduction_tol=float(given.reduction_tol),
            compensation=compensation_grade(self.info, self.channels),
            lowpass=self.edge * self.sfreq,
        )
        explained = self.explained
        if self.averages is not None:
            fitted.locked = fitted.lock(recording, self.response)
            explained = explained_locked(
                fitted, self.averages, recording.covered(), self.fields
            )
        elif isinstance(background := fitted.background(), CoupledBackground):
            explained = explained_continuous(background, self.batches)
        if self.fields is not None:
            warn_if_lost(
                recording,
                self.averages,
                self.fields,
                given.tmin is None and given.tmax is None,
                "Mark bad channels, remove artefacts, and check that the forward "
                "solution covers the source; or lower sparsity.",
            )
        objective = self.history.objective
        logger.info(
            "    %d iterations, %.1f%% explained", len(objective), 100 * explained
        )
        return Outcome(
            fitted=fitted,
            forward=given.forward,
            channels=self.channels,
            objective=objective,
            log_likelihood=self.history.log_likelihood,
            explained_variance=explained,
            sparsity=self.sparsity,
            cv_score=self.cv_score,
        )


def _is_text(value: Any, text: str) -> bool:
    return isinstance(value, str) and value == text


def _check_settings(given: SimpleNamespace) -> None:
    check_type("forward", given.forward, mne.Forward, "an mne.Forward")
    check_type("noise_cov", given.noise_cov, mne.Covariance, "an mne.Covariance")
    if isinstance(given.input_effect, str):
        check_option("input_effect", given.input_effect, ("prior", "ml"))
    if isinstance(given.sparsity, str):
        check_option("sparsity", given.sparsity, ("auto",))
    else:
        check_number("sparsity", given.sparsity, 1)
    check_option("dynamics", given.dynamics, ("auto", "rhythms", "coupled"))
    check_number("reduction_tol", given.reduction_tol, 0, 1)
    check_number("tol", given.tol, 0)
    check_int("max_iter", given.max_iter)
    for name in ("tmin", "tmax"):
        if getattr(given, name) is not None:
            check_number(name, getattr(given, name))


def _channels(info: mne.Info, forward: mne.Forward, cov: mne.Covariance) -> list[str]:
    names = source_channels(
        info,
        forward=(forward["sol"]["row_names"], forward["info"]["bads"]),
        noise_cov=(cov["names"], cov["bads"]),
    )
    grade = compensation_grade(forward["info"], names)
    check_compensation(info, names, grade, "the forward solution")
    return names
