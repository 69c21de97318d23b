"""One prior for all, from the second moments of each subject's posterior.

    V[i, a] = mean_p Σ_l (K g[p, l])[i] h[p, l, a] ≈ Σ_r g[r, i] h[r, a]

is the expected square of the current at the source i in the atom a, over the
subjects p. K blurs by the scatter of anatomy. V sees neither the sign of anyone's
effect nor anyone's group, so a permutation test over subjects stays exact. Nobody
counts for more than the median subject.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.decomposition import non_negative_factorization
from sklearn.exceptions import ConvergenceWarning

from .._response.filter import SpreadFilter
from .._response.frame import Frame
from .._results.sources import gather
from .subject import Anatomy, Subject

_N_PARTS = 8  # more added time, and no accuracy that we could measure
_NEGLIGIBLE = 1e-3  # of a part's largest variance: sources with less are left out of it
_MIN_SUBJECTS = 1 / 4  # the share who must have a source for it to be the group's


@dataclass(frozen=True, kw_only=True)
class SharedPrior:
    """All of a filter but the head.

    The noise has the pattern of each one's noise_cov. Its level is the same for all,
    as a current: otherwise a noisier subject's response would come out smaller.
    """

    frame: Frame
    levels: np.ndarray
    variances: np.ndarray
    gammas: np.ndarray
    wiener_gain: np.ndarray

    def filter_for(self, anatomy: Anatomy) -> SpreadFilter:
        """Make one subject's filter."""
        shape = self.frame.bands[-1] + 1, *anatomy.least_norm.shape
        scale = anatomy.sensitivity
        return SpreadFilter(
            head=anatomy.head,
            count=1.0,
            noise=np.broadcast_to(scale * np.eye(shape[1]), shape),
            diffuse=anatomy.diffuse,
            passing=np.broadcast_to(scale * anatomy.least_norm, shape),
            **vars(self),
        )


def _transfer(own: Frame, common: Frame) -> np.ndarray:
    """Get the matrix that takes variances from the atoms of one frame to another's."""
    overlaps = own.atoms @ common.atoms[:, : own.atoms.shape[1]].T
    return own.weights[:, None] * overlaps**2


def _capped(totals: np.ndarray) -> np.ndarray:
    """Get the factors that bring larger totals down to the median of those above 0."""
    limit = np.median(totals[totals > 0]) if totals.any() else 1.0
    return limit / np.maximum(totals, limit)


def _factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write a matrix without negative values as a few products of such vectors."""
    if not matrix.any():
        return matrix.T[:0], matrix[:0]
    with warnings.catch_warnings():
        # A prior needs no exact optimum.
        warnings.simplefilter("ignore", ConvergenceWarning)
        left, right, _ = non_negative_factorization(
            matrix / matrix.mean(),
            n_components=min(_N_PARTS, *matrix.shape),
            init="nndsvda",
            solver="mu",
            beta_loss="kullback-leibler",
            tol=1e-3,
            random_state=0,
        )
    return left.T * (left > _NEGLIGIBLE * left.max(axis=0)).T, right * matrix.mean()


def visibility(anatomies: Sequence[Anatomy]) -> np.ndarray:
    """Get the power of each lead field over the mean source's, in the mean head."""
    heads = [anatomy.head for anatomy in anatomies]
    gains = np.array([np.sum(h.fields(len(h.gain)) ** 2, axis=(1, 2)) for h in heads])
    return np.mean(gains / gains.mean(axis=1, keepdims=True), axis=0).clip(_NEGLIGIBLE)


def pool_prior(subjects: Sequence[Subject], blur: sparse.csr_array) -> SharedPrior:
    """Make the prior, given the share of each source's variance that goes to each."""
    frame = max((subject.frame for subject in subjects), key=lambda f: f.atoms.shape[1])
    transfers = [_transfer(subject.frame, frame) for subject in subjects]
    # Currents are weighed by their lead fields, so deep ones do not take all parts.
    seen = visibility([subject.anatomy for subject in subjects])
    totals = [p.variances @ seen @ p.gammas @ p.frame.weights for p in subjects]
    matrix = np.zeros((len(seen), len(frame.weights)))
    for subject, transfer, factor in zip(
        subjects, transfers, _capped(np.array(totals)), strict=True
    ):
        gammas = factor * subject.gammas @ transfer
        matrix += (subject.variances * seen @ blur).T @ gammas
    variances, gammas = _factor(matrix / len(subjects))

    pairs = list(zip(subjects, transfers, strict=True))
    levels = np.median([own.levels @ transfer for own, transfer in pairs], axis=0)
    levels = levels.clip(min(subject.levels.min() for subject in subjects))
    gain = np.mean([own.wiener_gain @ transfer for own, transfer in pairs], axis=0)
    return SharedPrior(
        frame=frame,
        levels=levels,
        variances=variances / seen,
        gammas=gammas / levels,
        wiener_gain=gain.clip(0, 1),
    )


def pool_locations(subjects: Sequence[Subject], blur: sparse.csr_array) -> np.ndarray:
    """Get where a subject has each source that many have, (n_found, n_sources)."""
    locations = np.vstack([subject.locations for subject in subjects])
    owners = np.repeat(range(len(subjects)), [len(own.sizes) for own in subjects])
    if not len(locations):
        return locations
    sizes = np.concatenate([p.sizes / p.sizes.max(initial=1e-300) for p in subjects])
    blurred = locations @ blur
    # The posterior that most others agree with leads.
    agreement = np.sqrt(blurred) @ (sizes @ np.sqrt(blurred))
    found = [
        np.average(locations[group], axis=0, weights=sizes[group])
        for group in gather(blurred, sizes * agreement)
        if len(set(owners[group])) >= max(_MIN_SUBJECTS * len(subjects), 2)
    ]
    return np.reshape(found, (-1, locations.shape[1]))
