"""What EM has in common for both forms of the background."""

from dataclasses import dataclass

import numpy as np

MIN_NOISE = 1e-6  # of the signal's power, which keeps noiseless data solvable
MAX_FACTOR = 30.0  # by which one step changes a variance


@dataclass(frozen=True, kw_only=True)
class History:
    """How EM went."""

    objective: np.ndarray  # after each iteration
    log_likelihood: float
    last_gain: float  # for each value of the data; negative if that step was refused
    converged: bool
    explained: float = np.nan  # the share of the data, where EM gives it

    def complaint(self, tol: float) -> str:
        """Say why it did not converge."""
        n_iter, gain = len(self.objective), self.last_gain
        if gain < -tol:
            return (
                f"EM stalled after {n_iter} iterations: even its shortest step loses "
                f"{-gain:.2g} in log-likelihood for each value, and tol is {tol:g}. "
                "Check the rank of noise_cov and the bad channels, or raise tol."
            )
        return (
            f"EM did not converge in {n_iter} iterations: the last gained {gain:.2g} "
            f"in log-likelihood for each value, and tol is {tol:g}. Raise max_iter."
        )


def noise_groups(n_components: int) -> np.ndarray:
    """Group the components that share a noise level: few strong ones, many weak."""
    n_groups = max(round(np.sqrt(n_components) / 2), 1)
    return (np.sqrt(np.arange(n_components) / n_components) * n_groups).astype(int)
