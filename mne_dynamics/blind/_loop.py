"""A loop of short rational filters under sensor noise, by Whittle's likelihood.

With the paths F, each site's own filter G and M = (I - F)⁻¹, the spectrum is

    S = M diag(|G|²) M* + diag(noise).

Noise hides the frequencies at which the signals are weak, so there only a form with
few terms determines a path. Terms are added and dropped by the Bayesian criterion.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy import linalg

from .._ar.sensor_noise import TOL, Whittle, descend
from ._realization import Innovations, radius
from ._reduction import Paths, Ratio, ratio_matrices

_MAX_SWEEPS = 8
_SIGNIFICANT = 4.0  # standard errors
_LONGEST_STEP = 10.0  # for signals of unit variance, beyond which a fit is diverging
_TRIAL_STEPS = 12  # of scoring, within which a change must pay


@dataclass(frozen=True)
class Rational:
    """z^-delay Σ b[k] z^-k / (1 + Σ a[k] z^-(k + 1)). Without b it is absent."""

    delay: int
    b: np.ndarray
    a: np.ndarray

    @classmethod
    def of(cls, ratio: Ratio) -> "Rational":
        """Read a numerator and a denominator that start at lag 0."""
        b = np.trim_zeros(ratio[0], "f")
        return cls(len(ratio[0]) - len(b) if len(b) else 1, b, ratio[1][1:])

    def ratio(self) -> Ratio:
        """Undo :meth:`of`."""
        b = self.b if len(self.b) else [0]
        return np.r_[np.zeros(self.delay), b], np.r_[1, self.a]

    def neighbours(self) -> Iterator["Rational"]:
        """Give the forms that have a term less, one exchanged, or one more."""
        delay, b, a, own = self.delay, self.b, self.a, not self.delay
        if not len(b):
            yield from (Rational(k, np.full(1, 0.01), a) for k in (1, 2, 4))
            return
        if not own:
            yield Rational(1, b[:0], a[:0])
        tops = [(delay, np.r_[b, 0])]
        if len(b) > 1:
            tops.append((delay, np.r_[b[:-2], b[-2:].sum()]))
            tops += [] if own else [(delay + 1, np.r_[b[:2].sum(), b[2:]])]
        if not own:
            tops.append((delay + 1, b))
        if delay > 1:
            tops += [(delay - 1, np.r_[0, b]), (delay - 1, b)]
        bottoms = [np.r_[a, 0], *([_one_pole_less(a)] if len(a) else [])]
        forms = [(*top, a) for top in tops] + [(delay, b, each) for each in bottoms]
        forms += [
            (*top, each)
            for top in tops
            for each in bottoms
            if len(top[1]) + len(each) <= len(b) + len(a) + (len(top[1]) == len(b))
        ]
        for lag, top, bottom in sorted(forms, key=lambda f: len(f[1]) + len(f[2])):
            # Each starts with the gain that this has at 0 Hz.
            yield Rational(lag, top * (1 + bottom.sum()) / (1 + a.sum()), bottom)

    def is_valid(self) -> bool:
        """Tell whether it is stable and, if it is a site's own, minimum phase."""
        roots = np.r_[
            np.roots(np.r_[1, self.a]), [] if self.delay else np.roots(self.b)
        ]
        return bool(abs(roots).max(initial=0) < 1)


def _one_pole_less(a: np.ndarray) -> np.ndarray:
    """Undo a step of Levinson's recursion, which keeps a denominator stable."""
    return (a[:-1] - a[-1] * a[-2::-1][: len(a) - 1]) / (1 - a[-1] ** 2)


@dataclass(frozen=True)
class _Terms:
    """What a loop's misfit and its derivatives share. Frequency is the last axis."""

    F: np.ndarray  # the paths as [target, source], with G on the diagonal
    below: dict[tuple[int, int], np.ndarray]  # their denominators
    M: np.ndarray
    roots: np.ndarray  # M diag(G)
    white: np.ndarray  # the inverse of the Cholesky factor of S
    left: np.ndarray  # the data's spectrum, whitened by that


@dataclass(frozen=True)
class Loop:
    """The filters by source and target, and the variance of each sensor's noise."""

    filters: dict[tuple[int, int], Rational]
    noise: np.ndarray
    misfit: float = np.inf
    terms: _Terms | None = field(default=None, repr=False)

    @classmethod
    def of(cls, paths: Paths, noise: np.ndarray) -> "Loop":
        """Undo :meth:`paths`."""
        gains = np.sqrt(np.diag(paths.model.cov))
        filters = {
            (j, i): Rational.of((b * gains[i] if i == j else b, a))
            for (j, i), (b, a) in paths.ratios.items()
        }
        return cls(filters, noise)

    def paths(self) -> Paths:
        """Close the loop, and keep all filters as ratios; own ones start with 1."""
        ratios = {
            link: (f if f.delay else replace(f, b=f.b / f.b[0])).ratio()
            for link, f in self.filters.items()
        }
        return Paths(self.innovations(), ratios)

    def enlarged(self) -> "Loop":
        """Give each path one more term, and an absent one four, to see its doubt."""
        filters = {
            link: replace(f, b=np.r_[f.b, 0] if len(f.b) else np.zeros(4))
            if f.delay
            else f
            for link, f in self.filters.items()
        }
        return Loop(filters, self.noise)

    @property
    def size(self) -> int:
        """Count the parameters."""
        terms = sum(len(f.b) + len(f.a) for f in self.filters.values())
        return terms + int(np.count_nonzero(self.noise))

    @property
    def form(self) -> tuple:
        """Describe all but the values."""
        sizes = [(f.delay, len(f.b), len(f.a)) for f in self.filters.values()]
        return (*sizes, *(self.noise > 0).tolist())

    def innovations(self) -> Innovations:
        """Close the loop around the states of all filters."""
        n, parts, gains = len(self.noise), {}, np.ones(len(self.noise))
        for (source, target), each in self.filters.items():
            b, a = each.ratio()
            if source == target:
                gains[source] = b[0]
                b = np.polynomial.polynomial.polysub(b / b[0], a)
            if b.any():
                parts[source, target] = ratio_matrices((b, a))
        if not parts:
            return Innovations(
                np.zeros((1, 1)),
                np.zeros((1, n)),
                np.zeros((n, 1)),
                np.diag(gains**2),
                False,
            )
        unit = np.eye(n)
        A = linalg.block_diag(*(part[0] for part in parts.values()))
        B = np.vstack([part[1] * unit[j] for (j, _), part in parts.items()])
        C = np.hstack([unit[:, [i]] * part[2] for (_, i), part in parts.items()])
        # A path's input is its source's signal C x + e; an own filter's is just e.
        fed = np.concatenate(
            [[j != i] * len(part[0]) for (j, i), part in parts.items()]
        )
        return Innovations(A + fed[:, None] * B @ C, B, C, np.diag(gains**2), False)


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply (n, n, n_freqs) matrices; LAPACK's overhead would dwarf so few sums."""
    return np.einsum("ijf,jkf->ikf", a, b)


def _adjoint(a: np.ndarray) -> np.ndarray:
    return a.conj().swapaxes(0, 1)


def _packed(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Give the (1, n², n_freqs) K for which Re(c K) is Re + Im of c u v* + its adjoint.

    That real sum holds all of a Hermitian matrix, and keeps its inner products.
    """
    outer = u[:, None] * v.conj()
    both = (1 - 1j) * outer + (1 + 1j) * outer.swapaxes(0, 1)
    return both.reshape(1, -1, u.shape[1])


def _eliminate(a: np.ndarray, upwards: bool) -> tuple[np.ndarray, np.ndarray]:
    """Get the pivots, and the E for which E a is upper triangular, or else diagonal."""
    n = len(a)
    both = np.zeros((n, 2 * n, a.shape[2]), complex)
    both[:, :n], both[:, n:] = a, np.eye(n)[..., None]
    for k in range(n):
        for row in range(0 if upwards else k, n):
            if row != k:
                both[row] -= both[row, k] / both[k, k] * both[k]
    return both[:, :n].diagonal().T, both[:, n:]


class LoopFitter:
    """Fits loops to the spectrum of a likelihood."""

    def __init__(self, whittle: Whittle) -> None:
        self.whittle, self.n = whittle, whittle.n
        lags = np.arange(len(whittle.freqs))
        self._powers = np.exp(-2j * np.pi * np.outer(lags, whittle.freqs))
        self._spectrum = np.ascontiguousarray(whittle.spectrum.transpose(1, 2, 0))
        self._identity = np.eye(self.n)[..., None]
        self._tried: set[tuple] = set()  # forms, in any search

    def _scored(self, filters: dict, noise: np.ndarray) -> Loop:
        F, below, identity = np.zeros_like(self._spectrum), {}, self._identity
        for (source, target), f in filters.items():
            below[source, target] = 1 + f.a @ self._powers[1 : len(f.a) + 1]
            above = f.b @ self._powers[f.delay : f.delay + len(f.b)]
            F[target, source] = above / below[source, target]
        pivots, M = _eliminate(identity - F * (1 - identity), True)
        M = M / pivots[:, None]
        roots = M * F.diagonal().T
        S = _times(roots, _adjoint(roots)) + identity * noise[:, None]
        pivots, white = _eliminate(S, False)
        # Rounding can leave none, at a pole on the unit circle.
        powers = np.maximum(pivots.real, 1e-14 * S.diagonal().real.T)
        white = white / np.sqrt(powers)[:, None]
        left = _times(_times(white, self._spectrum), _adjoint(white))
        total = np.log(powers).sum() + left.trace().real.sum()
        misfit = total / S.shape[2] - self.whittle.level
        return Loop(filters, noise, misfit, _Terms(F, below, M, roots, white, left))

    def _moved(self, loop: Loop, step: np.ndarray) -> Loop:
        if not abs(step).max() < _LONGEST_STEP:
            return replace(loop, misfit=np.inf)
        filters, at = {}, 0
        for link, f in loop.filters.items():
            middle, stop = at + len(f.b), at + len(f.b) + len(f.a)
            filters[link] = Rational(
                f.delay, f.b + step[at:middle], f.a + step[middle:stop]
            )
            at = stop
        return self._scored(filters, np.maximum(loop.noise + step[at:], 0))

    def _derivatives(
        self, loop: Loop, pairs: Sequence = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get the gradient and the information, from each dS whitened by S.

        The correlations between the innovations of some ``pairs`` of sites come first.
        """
        t = cast(_Terms, loop.terms)
        U, own = _times(t.white, t.M), _times(t.white, t.roots)
        V = _times(own, _adjoint(t.roots))
        rows = [_packed(own[:, i], own[:, j]) for i, j in pairs]
        for (j, i), f in loop.filters.items():
            outer = _packed(U[:, i] / t.below[j, i], own[:, i] if i == j else V[:, j])
            rows.append(self._powers[f.delay : f.delay + len(f.b), None] * outer)
            rows.append(self._powers[1 : len(f.a) + 1, None] * (-t.F[i, j] * outer))
        rows += [_packed(column / 2, column) for column in t.white.swapaxes(0, 1)]
        J, left = np.concatenate([row.real for row in rows]), t.left - self._identity
        J, size = J.reshape(len(J), -1), len(self.whittle.freqs)
        return -J @ (left.real + left.imag).ravel() / size, J @ J.T / size

    def fit(self, loop: Loop, max_steps: int = 100, goal: float = np.inf) -> Loop:
        """Fit the values of one form, in which a noise of zero stays so."""
        loop = self._scored(loop.filters, loop.noise)
        tol, noisy = TOL / self.whittle.count, loop.noise > 0
        return descend(
            loop, self._derivatives, self._moved, tol, noisy, max_steps, goal
        )

    def correlations(self, loop: Loop) -> np.ndarray:
        """Estimate the innovations' correlations by one step of scoring from none.

        Noise leaves them uncertain, so those that chance explains stay zero.
        """
        pairs, result = np.argwhere(np.tri(self.n, k=-1)), np.zeros((self.n, self.n))
        gradient, fisher = self._derivatives(loop, pairs.tolist())
        inverse = np.linalg.inv(fisher + 1e-9 * np.diag(np.diag(fisher)))[: len(pairs)]
        values, errors = -inverse @ gradient, np.diag(inverse) * 2 / self.whittle.count
        result[*pairs.T] = values.clip(-0.9, 0.9) * (
            values**2 > _SIGNIFICANT**2 * errors
        )
        return result + result.T + np.eye(self.n)

    def cost(self, loop: Loop) -> float:
        """Compute the Bayesian criterion; it is infinite for an unstable loop."""
        valid = all(f.is_valid() for f in loop.filters.values())
        if not valid or radius(loop.innovations().A) >= 1:
            return np.inf
        return self.whittle.cost(loop.misfit, loop.size)

    def search(self, start: Loop) -> Loop:
        """Change one filter or noise at a time, for as long as that lowers the cost."""
        best, room = self.fit(start), self.whittle.room()
        least = self.cost(best)

        def accept(candidate: Loop) -> bool:
            nonlocal best, least
            # A gain below 1 is no evidence, and could go round in circles.
            goal = self.whittle.goal(least - 1, candidate.size)
            if goal <= 0 or candidate.form in self._tried:
                return False
            trial = self.fit(candidate, _TRIAL_STEPS, goal)
            self._tried.add(candidate.form)
            if self.whittle.cost(trial.misfit, trial.size) < least - 1:
                if (cost := self.cost(trial)) < least - 1:
                    best, least = trial, cost
                    return True
            return False

        for _ in range(_MAX_SWEEPS):
            before = least
            for link in start.filters:
                while any(
                    accept(Loop(best.filters | {link: each}, best.noise))
                    for each in best.filters[link].neighbours()
                ):
                    pass
            for site in np.eye(self.n, dtype=bool):
                other = np.where(best.noise > 0, 0, room / 2)
                accept(Loop(best.filters, np.where(site, other, best.noise)))
            if least == before:
                break
        return min(best, self.fit(best), key=self.cost)
