"""The sites' model when each also has white noise of its own.

Correlations cannot tell such noise from a part of a site's own spectrum. What does is
parsimony: the signals are taken to be the simplest model that, with the noise,
explains the data: first an autoregression, and from that a loop of short filters.

The loop's filters are rational, and are fitted by Whittle's likelihood.
With the paths F, each site's own filter G and M = (I - F)⁻¹, the spectrum is

    S = M diag(|G|²) M* + diag(noise).

Noise hides the frequencies at which the signals are weak, so there only a form with
few terms determines a path. Terms are added and dropped by the BIC.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from .._ar.autoregression import Process, yule_walker
from .._ar.sensor_noise import TOL, NoisyFit, Whittle, descend
from .._utils.log import progress
from ._correlations import Correlations
from ._paths import Paths, Ratio, is_stable, ratio_matrices, reduce_paths
from ._realization import Innovations, radius

_SIGNIFICANT = 4.0  # standard errors
_LONGEST_STEP = 10.0  # for signals of unit variance, beyond which a fit is diverging

# Unless noise is asked for, it is looked for in up to so many coefficients, which takes
# a second or two, and only if it could be this share of a site's variance.
_MOST_COEFFICIENTS = 400
_LEAST_NOISE = 0.002
_EVERY_ORDER = 8  # beyond which only some are tried
_SAFE_ORDER = 2  # too low for a fit to wander far, so a search starts there too
_MOST_SITES = 4  # for which the form of each filter is searched
_OWN_POLES = 4  # with which that search starts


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
        return is_stable(np.r_[1, self.a]) and (self.delay > 0 or is_stable(self.b))


def _one_pole_less(a: np.ndarray) -> np.ndarray:
    """Undo a step of Levinson's recursion, which keeps a denominator stable."""
    return (a[:-1] - a[-1] * a[-2::-1][: len(a) - 1]) / (1 - a[-1] ** 2)


@dataclass(frozen=True)
class Loop:
    """The filters by source and target, and the variance of each sensor's noise."""

    filters: dict[tuple[int, int], Rational]
    noise: np.ndarray
    misfit: float = np.inf
    terms: tuple = field(default=(), repr=False)  # which its derivatives share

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
        """Give each path one more term, and an absent one four, to test them."""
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
        parts = parts or {(0, 0): ratio_matrices((np.zeros(2), np.ones(1)))}
        unit = np.eye(n)
        A = linalg.block_diag(*(part[0] for part in parts.values()))
        B = np.vstack([part[1] * unit[j] for (j, _), part in parts.items()])
        C = np.hstack([unit[:, [i]] * part[2] for (_, i), part in parts.items()])
        # A path's input is its source's signal C x + e; an own filter's is just e.
        fed = np.concatenate(
            [[j != i] * len(part[0]) for (j, i), part in parts.items()]
        )
        return Innovations(A + fed[:, None] * B @ C, B, C, np.diag(gains**2), False)


class LoopFitter:
    """Fits loops to the spectrum of a likelihood."""

    def __init__(self, whittle: Whittle) -> None:
        self.whittle, self.n = whittle, whittle.n
        lags = np.arange(len(whittle.freqs))
        self._powers = np.exp(-2j * np.pi * np.outer(lags, whittle.freqs))
        self._tried: set[tuple] = set()  # forms, in any search

    def _denominator(self, f: Rational) -> np.ndarray:
        return 1 + f.a @ self._powers[1 : len(f.a) + 1]

    def _scored(self, filters: dict, noise: np.ndarray) -> Loop:
        """Compute the misfit. F is [frequency, target, source], with G in it."""
        F, identity = np.zeros_like(self.whittle.spectrum), np.eye(self.n)
        for (source, target), f in filters.items():
            above = f.b @ self._powers[f.delay : f.delay + len(f.b)]
            F[:, target, source] = above / self._denominator(f)
        M = np.linalg.inv(identity - F * (1 - identity))
        roots = M * np.einsum("fii->fi", F)[:, None]
        X = roots @ roots.conj().mT
        misfit = self.whittle.misfit(X + np.diag(noise))
        return Loop(filters, noise, misfit, (F, M, roots, X))

    def _moved(self, loop: Loop, step: np.ndarray) -> Loop:
        if not abs(step).max() < _LONGEST_STEP:
            return replace(loop, misfit=np.inf)
        filters, at = {}, 0
        for link, f in loop.filters.items():
            middle, stop = at + len(f.b), at + len(f.b) + len(f.a)
            b, a = f.b + step[at:middle], f.a + step[middle:stop]
            filters[link] = Rational(f.delay, b, a)
            at = stop
        return self._scored(filters, np.maximum(loop.noise + step[at:], 0))

    def _derivatives(
        self, loop: Loop, pairs: Sequence = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get the gradient, tr(S⁻¹ dS (I - S⁻¹ Ŝ)), and tr(S⁻¹ dS S⁻¹ dS).

        Each parameter changes S by dS = c u v* and its adjoint. The correlations
        between the innovations of some ``pairs`` of sites come first.
        """
        identity, powers = np.eye(self.n), self._powers
        W = np.linalg.inv(loop.terms[3] + np.diag(loop.noise))
        left = np.moveaxis(identity - W @ self.whittle.spectrum, 0, 2)
        # With frequency as the last axis, NumPy's loops are long and twice as fast.
        F, M, roots, X, W = (np.moveaxis(a, 0, 2).copy() for a in (*loop.terms, W))

        def changes(c: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
            c, (Wu, Wv) = c[:, None, None], np.einsum("ijf,kjf->kif", W, [u, v])
            return c * (Wu[:, None] * v.conj()) + c.conj() * (Wv[:, None] * u.conj())

        rows = [changes(powers[:1], roots[:, i], roots[:, j]) for i, j in pairs]
        for (j, i), f in loop.filters.items():
            above = powers[f.delay : f.delay + len(f.b)]
            c = np.vstack([above, -F[i, j] * powers[1 : len(f.a) + 1]])
            v = roots[:, i] if i == j else X[:, j]
            rows.append(changes(c / self._denominator(f), M[:, i], v))
        J = np.concatenate([*rows, W * identity[:, None, :, None]])
        flat = J.swapaxes(1, 2).reshape(len(J), -1) / len(self.whittle.freqs)
        return (flat @ left.ravel()).real, (flat @ J.reshape(len(J), -1).T).real

    def fit(self, loop: Loop, goal: float = np.inf) -> Loop:
        """Fit the values of one form, in which a noise of zero stays so."""
        loop = self._scored(loop.filters, loop.noise)
        tol, noisy = TOL / self.whittle.count, loop.noise > 0
        return descend(loop, self._derivatives, self._moved, tol, noisy, goal=goal)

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
        """Compute the BIC; it is infinite for an unstable loop."""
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
            trial = self.fit(candidate, goal)
            self._tried.add(candidate.form)
            if self.whittle.cost(trial.misfit, trial.size) < least - 1:
                if (cost := self.cost(trial)) < least - 1:
                    best, least = trial, cost
                    return True
            return False

        before = None
        while least != before:  # each form is tried only once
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
        return best


def as_innovations(process: Process) -> Innovations:
    """Write an autoregression with its last values as the state."""
    n, A = len(process.cov), process.companion()
    return Innovations(A, np.eye(len(A), n), A[:n], process.cov, False)


def _start(whittle: Whittle, fit: NoisyFit, horizon: int) -> Loop:
    """Write an autoregression as a loop, with its paths reduced."""
    process, model = fit.process, as_innovations(fit.process)
    ratios = reduce_paths(model, int(whittle.count), horizon, fit.noise).ratios
    own = abs(np.einsum("fii->fi", process.whitening(whittle.freqs))) ** -2
    lags = np.arange(min(len(process.coefs), _OWN_POLES) + 1)
    lagged = np.cos(2 * np.pi * np.outer(lags, whittle.freqs)) @ own / len(own)
    filters = {}
    for j, i in np.ndindex(process.cov.shape):
        if i == j:
            short = yule_walker(lagged[:, i, None, None] * process.cov[i, i])
            filters[j, i] = Rational(0, short.cov[0] ** 0.5, -short.coefs.ravel())
        else:
            exact = np.r_[0, process.coefs[:, i, j]], np.r_[1, -process.coefs[:, i, i]]
            filters[j, i] = Rational.of(ratios.get((j, i), exact))
    return Loop(filters, fit.noise)


def _candidates(
    whittle: Whittle, horizon: int, lags: int | None, asked: bool
) -> list[NoisyFit]:
    """Fit the best autoregression without noise, and roughly shorter ones with it."""
    clean = whittle.simplest(map(whittle.clean, range(1, horizon + 1)))
    last = len(clean.process.coefs)
    tried = np.r_[1:_EVERY_ORDER, np.geomspace(_EVERY_ORDER, last, 5).round()]
    orders = [lags] if lags else np.unique(tried[tried <= last]).astype(int).tolist()
    orders = [k for k in orders if asked or k * whittle.n**2 <= _MOST_COEFFICIENTS]
    fits = [clean]
    for order in progress(orders, "Sensor noise"):
        best = whittle.simplest(fits)
        # Only a fit that beats the clean one opens the search, so give a lag's grace.
        rival = whittle.cost(best.misfit, best.size + whittle.n**2 * (best is clean))
        rival = rival if order > _SAFE_ORDER and not lags else np.inf
        if whittle.goal(rival, order * whittle.n**2) > 0:
            fits.append(whittle.fit(order, roughly=True, rival=rival))
    return fits


def find_noise(
    correlations: Correlations,
    plain: Innovations,
    lags: int | None,
    reduce: bool,
    asked: bool,
) -> tuple[Paths, np.ndarray] | None:
    """Get the paths of the signals, and the noise; or None if the data call for none.

    By the BIC, the fit must beat every autoregression without noise, and unless noise
    is ``asked`` for, the ``plain`` model too.
    """
    whittle = correlations.likelihood()
    n, horizon = correlations.n, correlations.horizon
    least = 0 if asked else _LEAST_NOISE
    if whittle.room().max() < least:
        return None
    clean, *fits = _candidates(whittle, horizon, lags, asked)
    if (best := whittle.simplest([clean, *fits])).noise.max() <= least:
        return None
    paths = None
    if reduce and not lags and n <= _MOST_SITES:
        groups = fits[:_SAFE_ORDER][-1:], fits[_SAFE_ORDER:]
        starts = [_start(whittle, whittle.simplest(k), horizon) for k in groups if k]
        fitter = LoopFitter(whittle)
        loop = min(map(fitter.search, progress(starts, "Paths")), key=fitter.cost)
        # The size of an autoregression leaves out its covariance.
        size = best.size + n * (n + 1) // 2
        if (cost := fitter.cost(loop)) < whittle.cost(best.misfit, size):
            noise, paths = loop.noise, loop.paths()
            gains = np.sqrt(np.diag(paths.model.cov))
            paths.model.cov = fitter.correlations(loop) * np.outer(gains, gains)
    if paths is None:
        best = whittle.fit(len(best.process.coefs))
        cost, noise = whittle.cost(best.misfit, best.size), best.noise
    misfit = np.linalg.slogdet(plain.cov)[1] - whittle.log_det
    if noise.max() <= least or not (
        asked or cost < whittle.cost(misfit, 2 * plain.B.size)
    ):
        return None
    if paths is None:
        paths = Paths(as_innovations(best.process), {})
        if reduce:
            paths = reduce_paths(paths.model, correlations.count, horizon, noise)
    return paths, noise


def realize(
    correlations: Correlations, order: int, noisy: bool
) -> tuple[Innovations, np.ndarray]:
    """Get the model with so many states, rounded up under noise, and that noise."""
    if not noisy:
        return correlations.hankel().realize(order), np.zeros(correlations.n)
    fit = correlations.likelihood().fit(-(-order // correlations.n))
    return as_innovations(fit.process), fit.noise


def unreduced(
    correlations: Correlations, paths: Paths, noise: np.ndarray, more: int = 0
) -> Innovations:
    """Fit again with more terms than the reduced paths, or with ``more`` states."""
    if (0, 0) not in paths.ratios:
        return realize(correlations, len(paths.model.A) + more, bool(noise.any()))[0]
    fitter = LoopFitter(correlations.likelihood())
    return fitter.fit(Loop.of(paths, noise).enlarged()).innovations()
