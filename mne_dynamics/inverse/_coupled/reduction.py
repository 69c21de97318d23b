"""The coupled model, reduced to the subspace that the sensors see."""

import numpy as np
from scipy.sparse.linalg import splu

from ..._utils.limits import check_size
from ..._utils.linalg import quadratic
from .parameters import Parameters
from .smoother import Smoother
from .transition import CoupledHead, spread

_SMALL = 200  # so few states are never reduced
# A direction that is left out does harm only to second order.
_THRESHOLD = 5.0
_SLOW = 6.0  # slow modes weigh more, as their errors add up over time
# From this tolerance up, a coupling that is yet to be learned is followed to first
# order alone. Below, each kernel gets a nominal share of the spectral radius that
# stability leaves.
_FIRST_ORDER_TOL, _NOMINAL_COUPLING = 0.01, 0.5


class Reduction:
    """The model for the reduced state z = V'x.

    The columns of V are orthonormal under a source covariance close to Q, and
    x is replaced by its regression on z under that covariance. The model is then
    right to first order in the coupling even if V spans no more than the gain.
    """

    def __init__(self, head: CoupledHead, basis: np.ndarray, lift: np.ndarray) -> None:
        self.head, self.basis = head, basis
        self.gain = head.gain @ lift
        self.kernels = np.array(
            [np.eye(basis.shape[1])]
            + [basis.T @ spread(kernel, lift) for kernel in head.kernels.members()[1:]]
        )
        self.framed = head.root(np.ones(len(head.depth)), basis)

    def smoother(self, parameters: Parameters) -> Smoother:
        """Build the smoother for V'x."""
        std = np.repeat(np.sqrt(parameters.q), self.head.frames.shape[1])
        scaled = self.framed * std[:, None]
        Q = scaled.T @ scaled
        A = np.tensordot(parameters.alpha, self.kernels, 1)
        return Smoother(A, self.gain, Q, parameters.noise, parameters.initial_scale * Q)

    def source_traces(self, matrix: np.ndarray) -> np.ndarray:
        """Carry a derivative with respect to V'QV to each source's variance."""
        products = quadratic(self.framed, matrix).clip(0)
        return products.reshape(len(self.head.depth), -1).sum(axis=1)


def reduce_model(
    head: CoupledHead, parameters: Parameters, tol: float, *, free: bool, slow: bool
) -> Reduction:
    """Span the directions that move the sensors by more than a relative ``tol``.

    The data see the state only through the rows of C and their products with the
    couplings, a block Krylov space. Each direction is weighted by the share of a
    sensor component that it explains at low frequencies, where memory gathers the
    coupling's effect. Modes near instability lie far along that sequence; ``slow``
    adds them at once, from the model's response at zero frequency. With ``free`` the
    coupling is yet to be learned.
    """
    n_states, q = head.gain.shape[1], parameters.q
    if tol == 0 or n_states <= _SMALL:
        check_size(
            "With reduction_tol=0, the number of states",
            n_states,
            lambda n: 40 * 8.0 * n**2,
            remedy="Or use a positive reduction_tol.",
        )
        return Reduction(head, np.eye(n_states), np.eye(n_states))
    own, alphas = abs(parameters.alpha[0]), [parameters.alpha]
    if free and tol < _FIRST_ORDER_TOL:
        alphas = [
            alpha * _NOMINAL_COUPLING * (1 - own) / radius
            for alpha in np.eye(len(parameters.alpha))[1:]
            if (radius := head.kernels.radius(alpha))
        ]
    couplings = [each for each in map(head.kernels.coupling, alphas) if each.nnz]
    slow = slow and bool(couplings)
    if slow:
        # With those modes in hand, the same error needs far fewer other directions.
        tol *= 3
    memory = 1 / np.sqrt((1 - own) * max(1 - own, 0.05))
    power = np.sum(head.root(q, head.gain.T) ** 2, axis=0) * memory**2
    block = head.gain.T * (memory / np.sqrt(power + parameters.noise))
    strongest = np.max(power / (power + parameters.noise)) ** 0.5
    threshold = min(_THRESHOLD * tol, 0.5) * strongest
    basis, lift = np.empty((2, n_states, 0))

    def extend(block: np.ndarray) -> np.ndarray:
        nonlocal basis, lift
        block = block - basis @ (lift.T @ block)
        weighted = head.root(q, block)
        values, vectors = np.linalg.eigh(weighted.T @ weighted)
        keep = values > max(threshold**2, 1e-10 * values[-1], 1e-12 * strongest**2)
        unit = block @ (vectors[:, keep] / np.sqrt(values[keep]))
        basis = np.hstack([basis, unit])
        lift = np.hstack([lift, head.cover(q, unit)])
        return unit * np.sqrt(values[keep])

    block = extend(block)
    while couplings and block.size and basis.shape[1] < n_states:
        block = extend(np.hstack([spread(memory * each, block) for each in couplings]))
    if slow:
        identity = np.eye(len(parameters.alpha))[0]
        system = splu(head.kernels.matrix(identity - parameters.alpha).tocsc())
        block = system.solve(head.gain.T.reshape(len(q), -1)).reshape(n_states, -1)
        power = np.sum(head.root(q, block) ** 2, axis=0)
        extend(block * (_SLOW / np.sqrt(power + parameters.noise)))
    return Reduction(head, basis, lift)
