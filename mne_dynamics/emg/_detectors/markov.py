"""The posterior of a hidden level that outlying frames may interrupt.

The chain has a steady state for each level. From it a transient may start, which lasts
a few frames, explains anything with a density of 1, and ends at the same level.
"""

import numpy as np


def with_transients(moves: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Add states that count down a transient, to the moves (to, from) of the levels.

    ``chances`` are those that a transient of 1, 2, ... frames starts.
    """
    size = len(moves)
    chain = np.kron(np.eye(len(chances) + 1, k=1), np.eye(size))
    chain[:size, :size] = moves * (1 - chances.sum())
    chain[size:, :size] = np.kron(chances[:, None], np.eye(size))
    return chain


def steady_posteriors(densities: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """Run the forward-backward algorithm on chunks that advance together.

    ``densities`` has shape (n_frames, n_levels, n_chunks), and so has the result: the
    probability of each steady state. What is missing from 1 is that of a transient.
    Every state is equally likely before a chunk starts.
    """
    n_frames, size, n_chunks = densities.shape
    chain = chain.astype(densities.dtype)
    posteriors, totals = np.empty_like(densities), []
    ones = np.ones(len(chain), densities.dtype)
    state = np.ones((len(chain), n_chunks), densities.dtype)
    for t in range(n_frames):
        state = chain @ state
        state[:size] *= densities[t]
        totals.append(ones @ state)
        state /= totals[t]
        posteriors[t] = state[:size]
    state[:] = 1
    for t in range(n_frames - 1, -1, -1):
        posteriors[t] *= state[:size]
        state[:size] *= densities[t]
        state = chain.T @ state
        state /= totals[t]
    return posteriors
