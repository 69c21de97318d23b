"""Positions of sources and distances between them."""

import mne
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree


def source_positions(src: mne.SourceSpaces) -> np.ndarray:
    """Stack the positions of the sources in use, shape (n_sources, 3)."""
    return np.concatenate([part["rr"][part["vertno"]] for part in src])


def source_distances(src: mne.SourceSpaces, limit: float) -> sparse.csr_array:
    """Compute the distances up to ``limit`` between different sources.

    They run along the mesh on a surface and straight otherwise. Sources in
    different parts of ``src`` are never neighbours.
    """
    blocks = [_distances(part, limit) for part in src if len(part["vertno"])]
    return sparse.csr_array(sparse.block_diag(blocks))


def mesh_graph(
    points: np.ndarray, tris: np.ndarray, vertices: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """List the vertices of some triangles and any others, with the edges' lengths."""
    nodes = np.union1d(tris, vertices)
    pairs = np.searchsorted(nodes, tris)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    start, end = np.unique(np.sort(pairs, axis=1), axis=0).astype(np.int32).T
    length = np.linalg.norm(points[nodes[start]] - points[nodes[end]], axis=1)
    graph = sparse.csr_array((length, (start, end)), shape=(len(nodes),) * 2)
    return nodes, graph + graph.T


def _distances(part: dict, limit: float) -> sparse.coo_array:
    used = part["vertno"]
    if part["type"] != "surf":
        tree = KDTree(part["rr"][used])
        found = tree.sparse_distance_matrix(tree, limit, output_type="ndarray")
        found = found[found["v"] > 0]
        return sparse.coo_array(
            (found["v"], (found["i"], found["j"])), shape=(len(used),) * 2
        )
    # The decimated mesh is far smaller, but not every source space has one.
    tris = part.get("use_tris")
    if tris is None or not np.isin(used, tris).all():
        tris = part["tris"]
    nodes, graph = mesh_graph(part["rr"], tris, used)
    used = np.searchsorted(nodes, used)
    rows = []
    for block in np.array_split(used, 1 + len(used) * len(nodes) // 2_000_000):
        distance = dijkstra(graph, indices=block, limit=limit)[:, used]
        distance[np.isinf(distance)] = 0
        rows.append(sparse.csr_array(distance))
    found = sparse.vstack(rows)
    return sparse.coo_array(found.maximum(found.T))
