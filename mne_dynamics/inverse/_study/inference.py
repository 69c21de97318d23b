"""A random-effects test over subjects, corrected over sources and times.

The statistic is the studentised sum of the subjects' vector currents, smoothed by peaks
in time. On a cortex a second one takes the current along each subject's own normals.
"""

from typing import Any

import numpy as np

from ..._stats.contrast import Contrast, linear_contrast
from ..._stats.permutation import check_permutations
from ..._stats.studentized import LOCAL, StudentizedSum, studentized_pvalues
from ..._utils.limits import check_size
from .._results.conditions import Condition
from .._results.statistic import best_peaks, has_current, make_peaks
from .study import Study

_MIN_SUBJECTS = 6  # of fewer, the signs have too few patterns to reach p = 0.05


def make_contrast(between: Any, n_subjects: int) -> Contrast:
    """Weigh subjects for their mean, or for a regression on a number for each."""
    if n_subjects < _MIN_SUBJECTS:
        raise ValueError(
            f"A test over subjects needs {_MIN_SUBJECTS} or more, got {n_subjects}. "
            "Test each one's trials with KalmanEMInverse.test_response."
        )
    if between is None:
        return linear_contrast(np.ones((n_subjects, 1)), np.ones(1))
    values = np.asarray(between)
    if (
        values.dtype.kind not in "biuf"
        or values.shape != (n_subjects,)
        or not np.isfinite(values).all()
    ):
        raise ValueError(
            f"between must be a finite number for each of the {n_subjects} subjects, "
            f"such as 0 and 1 for two groups, got {between!r}."
        )
    if np.unique_counts(values).counts.max() > n_subjects - 2:
        raise ValueError(
            "between must set at least two subjects apart from the others. Leave it "
            "out to test the group's mean."
        )
    scores = (values - values.mean()) / values.std()
    return linear_contrast(
        np.column_stack([np.ones(n_subjects), scores]), np.array([0.0, 1])
    )


def _read_subjects(
    study: Study, condition: Condition, weights: np.ndarray, smoothing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Get each one's smoothed x, y, z and normal currents, and the effect's size."""
    n_sources, effect = len(study.visibility), np.zeros(1)
    values = np.empty((len(weights), 4, len(smoothing), n_sources), np.float32)
    # In nA·m, whose squares single precision can hold, times the size of the lead
    # field.
    scales = 1e9 * np.sqrt(study.visibility)[:, None, None]
    for k, rows in enumerate(study.rows(condition, "vector", None)):
        vectors = scales * rows.reshape(n_sources, 3, -1)[..., -smoothing.shape[1] :]
        values[k, :3] = np.tensordot(smoothing, vectors, (1, 2)).transpose(2, 0, 1)
        values[k, 3] = np.einsum(
            "ozi,io->zi", values[k, :3], study.anatomies[k].normals
        )
        effect = effect + weights[k] * vectors
    return values, np.linalg.norm(effect, axis=1)


def group_test(
    study: Study, condition: Condition, between: Any, n_permutations: int, rng: Any
) -> np.ndarray:
    """Compute the p-values, shape (n_sources, n_times)."""
    check_permutations(n_permutations)
    contrast = make_contrast(between, len(study.scores))
    tested, n_sources = study.lags >= study.onset, study.locations.shape[1]
    peaks = make_peaks(int(tested.sum()), study.sfreq)
    each = 4.0 * 8 * len(peaks) * n_sources
    check_size(
        "The number of subjects",
        len(study.scores),
        lambda n: n * each,
        remedy="Or use a coarser source space.",
    )
    pooled = study.or_all(condition)
    smoothing = peaks / peaks.sum(axis=1, keepdims=True)
    values, sizes = _read_subjects(study, pooled, contrast.weights, smoothing)
    for part in values.swapaxes(0, 1):
        part[:] = contrast.less_nuisance(part)
    # Between subjects no variance is local: the mean that is removed there would take
    # a small, noisy group's own mean from its squares.
    own = LOCAL if between is None else 0.0
    every = [StudentizedSum(values[:, :3], own)]
    if study.src.kind == "surface":
        every.append(StudentizedSum(values[:, 3:], own))
    observed = [best_peaks(each.whole(contrast.weights), peaks) for each in every]
    found = studentized_pvalues(every, observed, contrast, n_permutations, rng)
    pvalues = np.where(has_current(sizes), np.min(found, axis=0), 1)
    result = np.ones((n_sources, len(study.samples)))
    result[:, np.isin(study.samples, study.lags[tested])] = pvalues
    return result
