"""Choosing among the members of the family, on held-out trials."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from ._estimate import MULTI_PAIR, Candidate, Noise, find_components, fit_candidate
from ._model import NoiseModel


def score_fold(
    noise: Noise, candidates: list[Candidate], held: np.ndarray
) -> list[float]:
    """Fit on the other trials, and give the mean log-likelihood of the held ones."""
    train = replace(noise, trials=np.delete(noise.trials, held, axis=0))
    test, scores = noise.trials[held], list[float]()
    for model, found in groupby(candidates, lambda candidate: candidate.model):
        alike = list(found)
        if model in MULTI_PAIR:
            scores += find_components(train, alike).scores(alike, test)
        else:
            fits = (fit_candidate(train, candidate) for candidate in alike)
            scores += (fit.log_likelihood(test, noise.centered) for fit in fits)
    return scores


def is_steady(noise: Noise, model: NoiseModel) -> bool:
    """Tell whether the components' power varies over trials as by chance alone."""
    power = np.mean(model.whiten(noise.trials, noise.centered) ** 2, axis=2)
    spread = np.mean(power.var(axis=0, ddof=1) / power.mean(axis=0) ** 2)
    return bool(spread < 2 * 2 / (noise.trials.shape[2] - noise.centered))


def choose(
    noise: Noise, candidates: list[Candidate], scores: np.ndarray
) -> tuple[Candidate, NoiseModel]:
    """Fit the candidate with the best score, and of equal ones the cheapest.

    Held-out trials cannot show how noise will drift later, as the pattern of mains
    hum does. If it is unsteady already, the most shrunk model is taken that keeps
    most of the gain over a single temporal matrix.
    """
    costs = np.array([each.n_groups(noise.trials.shape[1]) for each in candidates])
    weights = np.array([each.shrinkage for each in candidates])
    scores = scores - 1e-7 * costs
    best = candidates[scores.argmax()]
    model = fit_candidate(noise, best)
    if costs.min() == 1 and best.model in MULTI_PAIR and not is_steady(noise, model):
        gains = scores - scores[costs == 1].max()
        weight = weights[gains >= 0.65 * gains.max()].max(initial=best.shrinkage)
        if weight > best.shrinkage:
            best = candidates[np.where(weights == weight, scores, -np.inf).argmax()]
            model = fit_candidate(noise, best)
    return best, model


def list_candidates(
    shape: tuple[int, ...],
    model: str,
    temporal: str,
    shrinkage: float | None,
    grouping: str,
    n_components: int | None,
) -> list[Candidate]:
    """List what the settings leave open; ``"auto"`` and None are open."""
    n_trials, rank, n_times = shape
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
            weights = (
                (0.01, 0.25, 0.6) if kind == "stationary" else (0.01, 0.2, 0.5, 0.8)
            )
            for weight in weights if shrinkage is None else (shrinkage,):
                candidates += [
                    Candidate(name, kind, weight, *split) for split in splits
                ]
    return candidates
