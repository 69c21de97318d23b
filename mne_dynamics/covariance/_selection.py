"""Choosing among the members of the family, on held-out trials."""

from itertools import groupby

import numpy as np

from .._noise.model import NoiseModel
from .._utils.parallel import run_jobs
from ._components import Components
from ._estimate import ROUGH, fit_candidate
from ._trials import MULTI_PAIR, Candidate, NoiseTrials

N_FOLDS = 3
# So many held-out values rank the models well enough: further folds are not run.
_ENOUGH_VALUES = 300_000
# More values and trials than these are not needed to judge a model.
_AMPLE_VALUES, _AMPLE_TRIALS = 1_000_000, 16
# Shrinkage w guards against drift, the first of it most. It may cost this share of
# the gain, times the root of w.
_PRICE = 0.55
_UNSTEADY = 2  # the variance of the power over trials, over that by chance alone
# The weights that are tried. A full matrix is noisier, so it needs more of them.
_SHRINKAGES = dict(stationary=(0.01, 0.25, 0.6), full=(0.01, 0.2, 0.5, 0.8))


def score_candidates(
    noise: NoiseTrials, candidates: list[Candidate], n_jobs: int | None
) -> np.ndarray:
    """Get the held-out log-likelihood of a value, over folds of adjacent trials."""
    rank, n_trials, n_times = noise.x.shape
    trials = np.arange(n_trials)
    count = int(np.ceil(N_FOLDS * _ENOUGH_VALUES / noise.x.size))
    folds = np.array_split(trials, N_FOLDS)[-count:]
    families = [list(alike) for _, alike in groupby(candidates, lambda c: c.model)]
    splits = [(noise.take(np.delete(trials, f)), _thinned(noise, f)) for f in folds]
    jobs = [(*split, family) for split in splits for family in families]
    scores = np.concatenate(run_jobs(_score_family, jobs, n_jobs, "Held-out trials"))
    scores = scores.reshape(len(folds), -1).mean(axis=0)
    return scores / (rank * (n_times - noise.centered))


def _thinned(noise: NoiseTrials, trials: np.ndarray) -> NoiseTrials:
    """Take evenly spaced ones of some trials, if they hold more than is needed."""
    needed = max(_AMPLE_VALUES // noise.x[:, 0].size, _AMPLE_TRIALS)
    return noise.take(trials[:: max(len(trials) // needed, 1)])


def _score_family(
    train: NoiseTrials, held: NoiseTrials, family: list[Candidate]
) -> list[float]:
    """Fit candidates of one model, and give the mean log-likelihood of held trials."""
    if family[0].model in MULTI_PAIR:
        return list(Components(train, family).scores(family, held))
    fits = (fit_candidate(train, candidate, ROUGH) for candidate in family)
    return [fit.log_likelihood(held.x.swapaxes(0, 1), held.centered) for fit in fits]


def is_steady(noise: NoiseTrials, model: NoiseModel) -> bool:
    """Tell whether the components' power varies over trials as by chance alone."""
    trials = _thinned(noise, np.arange(noise.x.shape[1])).x.swapaxes(0, 1)
    power = np.mean(model.whiten(trials, noise.centered) ** 2, axis=2)
    spread = np.mean(power.var(axis=0, ddof=1) / power.mean(axis=0) ** 2)
    by_chance = 2 / (trials.shape[2] - noise.centered)
    return bool(spread < _UNSTEADY * by_chance)


def choose(
    noise: NoiseTrials, candidates: list[Candidate], scores: np.ndarray
) -> tuple[Candidate, NoiseModel]:
    """Fit the candidate with the best score, and of equal ones the cheapest.

    Held-out trials cannot show how noise will drift later, as the pattern of mains
    hum does. If it is unsteady already, the most shrunk model is taken that costs
    little of the gain over a single temporal matrix.
    """
    costs = np.array([each.n_groups(len(noise.x)) for each in candidates])
    weights = np.array([each.shrinkage for each in candidates])
    scores = scores - 1e-7 * costs
    best = candidates[scores.argmax()]
    if best.model not in MULTI_PAIR or costs.min() > 1:
        return best, fit_candidate(noise, best)
    gains = scores - scores[costs == 1].max()
    affordable = gains >= (1 - _PRICE * np.sqrt(weights)) * gains.max()
    weight = weights[affordable].max(initial=best.shrinkage)
    cautious = candidates[np.where(weights == weight, scores, -np.inf).argmax()]
    components = Components(noise, [best, cautious])
    model = components.model(best)
    if weight == best.shrinkage or is_steady(noise, model):
        return best, model
    if cautious.model == best.model:
        return cautious, components.model(cautious)
    return cautious, fit_candidate(noise, cautious)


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
        ladder = [2**k for k in range(rank.bit_length()) if 2**k < rank]
        ladder = sorted({*ladder, *range(1, min(rank, 7))})
        splits = [("strongest", count) for count in (0, *ladder, rank)]
        splits += [("clusters", count) for count in ladder[1:8]]
        if grouping == "clusters":
            splits = [("clusters", count) for count in (*ladder, rank)]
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
                candidates += [
                    Candidate(name, kind, weight, *split) for split in splits
                ]
    return candidates
