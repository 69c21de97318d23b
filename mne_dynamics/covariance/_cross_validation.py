"""Fitting the candidate models, and choosing among them by cross-validation."""

from dataclasses import asdict
from itertools import groupby

import numpy as np

from .._ar.temporal import Temporal, TemporalFilter, full_matrix
from .._noise.model import NoiseModel, from_unmixing
from .._utils.limits import MAX_ROUNDS
from .._utils.parallel import run_jobs
from ._groups import (
    Candidate,
    Components,
    ComponentSeries,
    NoiseTrials,
    orthogonal_basis,
    spatial_covariance,
)

MULTI_PAIR = ("orthogonal", "independent")
_N_FOLDS = 3
MIN_TRIALS = 2 * _N_FOLDS  # with which models can be compared
# The change of the spatial factor at which a Kronecker pair has converged, in units
# of what chance alone moves each entry. A comparison of models needs less.
_FINE, _ROUGH = 0.01, 1.0
# So many held-out values rank the models well enough: further folds are not run.
_ENOUGH_VALUES = 300_000
# Shrinkage w guards against drift, the first of it most. It may cost this share of
# the gain, times the root of w.
_MAX_LOSS = 0.55
_UNSTEADY = 2  # the variance of the power over trials, over that by chance alone
# The weights that are tried. A full matrix is noisier, so it needs more of them.
_SHRINKAGES = dict(stationary=(0.01, 0.25, 0.6), full=(0.01, 0.2, 0.5, 0.8))


def _kronecker(noise: NoiseTrials, candidate: Candidate, tol: float) -> NoiseModel:
    """Alternate between the best spatial and the best temporal factor."""
    (n, n_trials, n_times), centered = noise.x.shape, noise.centered
    unmixing = orthogonal_basis(noise.covariance)
    for _ in range(MAX_ROUNDS):
        x = noise.unmixed(unmixing)
        if candidate.temporal == "full":
            flat = x.reshape(-1, n_times)
            matrix = full_matrix(flat.T @ flat, centered)
            matrix += candidate.shrinkage * (np.eye(n_times) - matrix)
            temporal = Temporal(np.empty(0), matrix)
        else:
            (temporal,) = ComponentSeries(x, centered).pooled().models()
        white = TemporalFilter(temporal.root(n_times), centered).whiten(noise.x)
        covariance = spatial_covariance(white, centered)
        change = unmixing @ covariance @ unmixing.T - np.eye(n)
        unmixing = orthogonal_basis(covariance)
        if np.sqrt(np.mean(change**2) * n_trials * n_times) < tol:
            break
    if candidate.temporal == "full":
        (temporal,) = ComponentSeries(x, centered).pooled().models()
        temporal.matrix = matrix
    return from_unmixing(unmixing, np.zeros(n, int), [temporal])


def fit_candidate(
    noise: NoiseTrials, candidate: Candidate, tol: float = _FINE
) -> NoiseModel:
    """Fit one member of the family."""
    if candidate.model in MULTI_PAIR:
        return Components(noise, candidate.model).model(candidate)
    if candidate.model == "kronecker":
        return _kronecker(noise, candidate, tol)
    covariance = noise.covariance
    if candidate.model == "diagonal":
        variances = np.sum(noise.axes @ covariance * noise.axes, axis=1)
        covariance = noise.axes.T * variances @ noise.axes
    groups = np.zeros(len(covariance), int)
    return from_unmixing(orthogonal_basis(covariance), groups, [Temporal(np.empty(0))])


def score_candidates(
    noise: NoiseTrials, candidates: list[Candidate], n_jobs: int | None
) -> np.ndarray:
    """Get the held-out log-likelihood of a value, over folds of adjacent trials."""
    rank, n_trials, n_times = noise.x.shape
    trials = np.arange(n_trials)
    count = int(np.ceil(_N_FOLDS * _ENOUGH_VALUES / noise.x.size))
    folds = np.array_split(trials, _N_FOLDS)[-count:]
    families = [list(alike) for _, alike in groupby(candidates, lambda c: c.model)]
    splits = [(noise.take(np.delete(trials, f)), noise.take(f)) for f in folds]
    jobs = [(*split, family) for split in splits for family in families]
    scores = np.concatenate(run_jobs(_score_family, jobs, n_jobs, "Held-out trials"))
    scores = scores.reshape(len(folds), -1).mean(axis=0)
    return scores / (rank * (n_times - noise.centered))


def _score_family(
    train: NoiseTrials, held: NoiseTrials, family: list[Candidate]
) -> list[float]:
    """Fit candidates of one model, and give the mean log-likelihood of held trials."""
    if family[0].model in MULTI_PAIR:
        return list(Components(train, family[0].model).scores(family, held))
    fits = (fit_candidate(train, candidate, _ROUGH) for candidate in family)
    return [fit.log_likelihood(held.x.swapaxes(0, 1), held.centered) for fit in fits]


def is_steady(noise: NoiseTrials, model: NoiseModel) -> bool:
    """Tell whether the components' power varies over trials as by chance alone."""
    trials = noise.x.swapaxes(0, 1)
    power = np.mean(model.whiten(trials, noise.centered) ** 2, axis=2)
    spread = np.mean(power.var(axis=0, ddof=1) / power.mean(axis=0) ** 2)
    by_chance = 2 / (trials.shape[2] - noise.centered)
    return bool(spread < _UNSTEADY * by_chance)


def select(
    noise: NoiseTrials, candidates: list[Candidate], any_model: bool, n_jobs: int | None
) -> tuple[Candidate, NoiseModel, list[dict]]:
    """Give the best candidate, its fit, and the table of all that were compared.

    Of equal ones, the best is the cheapest. Held-out trials cannot show how noise will
    drift later, as the pattern of line noise does. If it is unsteady already, the most
    shrunk model is taken that costs little of the gain over a single temporal matrix.
    """
    if len(candidates) == 1 or noise.x.shape[1] < MIN_TRIALS:
        # So few trials cannot choose; one stationary pair is the safe model.
        best = Candidate("kronecker", "stationary") if any_model else candidates[0]
        return best, fit_candidate(noise, best), []
    scores = score_candidates(noise, candidates, n_jobs)
    costs = np.array([each.n_groups(len(noise.x)) for each in candidates])
    table = [
        asdict(each) | dict(n_groups=int(cost), score=float(score - scores.max()))
        for each, cost, score in zip(candidates, costs, scores, strict=True)
    ]
    weights = np.array([each.shrinkage for each in candidates])
    scores = scores - 1e-7 * costs
    best = candidates[scores.argmax()]
    if best.model not in MULTI_PAIR or costs.min() > 1:
        return best, fit_candidate(noise, best), table
    gains = scores - scores[costs == 1].max()
    affordable = gains >= (1 - _MAX_LOSS * np.sqrt(weights)) * gains.max()
    weight = weights[affordable].max(initial=best.shrinkage)
    cautious = candidates[np.where(weights == weight, scores, -np.inf).argmax()]
    components = Components(noise, best.model)
    model = components.model(best)
    if weight == best.shrinkage or is_steady(noise, model):
        return best, model, table
    if cautious.model == best.model:
        return cautious, components.model(cautious), table
    return cautious, fit_candidate(noise, cautious), table


def list_candidates(
    shape: tuple[int, ...],
    model: str,
    temporal: str,
    shrinkage: float | None,
    grouping: str,
    n_components: int | None,
) -> list[Candidate]:
    """List what the settings leave open; ``"auto"`` and None are open."""
    rank, n_trials, n_times = shape
    candidates = [Candidate(m) for m in ("diagonal", "spatial") if model in (m, "auto")]
    if model in ("kronecker", "auto"):
        # Maximum likelihood needs many more series than samples.
        scarce = (n_trials - 1) * rank < 3 * n_times
        kind = temporal if temporal != "auto" else "stationary" if scarce else "full"
        weight = 0.1 * scarce if shrinkage is None else shrinkage
        candidates.append(Candidate("kronecker", kind, weight * (kind == "full")))
    if n_components is None:
        counts = [2**k for k in range(rank.bit_length()) if 2**k < rank]
        counts = sorted({*counts, *range(1, min(rank, 7))})
        splits = [("strongest", count) for count in (0, *counts, rank)]
        splits += [("clusters", count) for count in counts[1:8]]
        if grouping == "clusters":
            splits = [("clusters", count) for count in (*counts, rank)]
        splits = [split for split in splits if grouping in (split[0], "auto")]
    else:
        splits = [("strongest" if grouping == "auto" else grouping, n_components)]
    kinds = [temporal]
    if temporal == "auto":
        # With fewer trials than this, a matrix of one's own cannot pay.
        kinds = ["stationary", "full"][: 1 + (n_trials >= 2 * n_times)]
    for name in MULTI_PAIR:
        for kind in kinds if model in (name, "auto") else ():
            for weight in _SHRINKAGES[kind] if shrinkage is None else (shrinkage,):
                candidates += [Candidate(name, kind, weight, *s) for s in splits]
    return candidates
