"""Which places touch: voxels of a grid, and vertices that share an edge of a mesh."""

from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints

# The steps from a voxel to those that it touches, each without its opposite.
FACES = np.eye(3, dtype=int)
FACES_AND_EDGES = np.vstack(
    [FACES, [[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]]
)


def grid_edges(indices: Ints, steps: Ints = FACES) -> Ints:
    """The pairs (2 × edges) of voxels that are one of ``steps`` apart. ``indices`` is 3 × voxels.

    >>> grid_edges(np.array([[0, 1, 1], [0, 0, 1], [5, 5, 5]])).T.tolist()
    [[0, 1], [1, 2]]
    """
    # The last plane of each axis stays empty, and a step past either end lands there.
    numbers = np.full(indices.max(axis=1, initial=0) + 2, -1, np.int32)
    numbers[tuple(indices)] = np.arange(indices.shape[1])
    pairs = []
    for step in steps:
        following = numbers[tuple(indices + step[:, None])]
        pairs.append([np.flatnonzero(following >= 0), following[following >= 0]])
    return np.hstack(pairs)


def mesh_edges(triangles: Ints, vertices: Ints) -> Ints:
    """The pairs (2 × edges) of positions in ``vertices`` that a side of a triangle joins.

    A side that two triangles share is listed twice.

    >>> mesh_edges(np.array([[0, 1, 2], [1, 2, 3]]), np.array([3, 0, 1])).T.tolist()
    [[1, 2], [0, 2]]
    """
    positions = np.full(max(triangles.max(), vertices.max(initial=0)) + 1, -1)
    positions[vertices] = np.arange(len(vertices))
    corners = positions[triangles]
    sides = np.array([corners.ravel(), np.roll(corners, -1, axis=1).ravel()])
    return sides[:, (sides >= 0).all(axis=0)]


class Neighbours:
    """The adjacency graph of ``n_places`` voxels or vertices.

    ``edges`` is 2 × edges, with each pair in either order.
    """

    def __init__(self, n_places: int, edges: Ints) -> None:
        from scipy.sparse import csr_array

        ends = edges.min(axis=0).astype(np.int32), edges.max(axis=0).astype(np.int32)
        self._onward = csr_array((np.ones(edges.shape[1], bool), ends), (n_places, n_places))

    @cached_property
    def _table(self) -> Ints:
        """The neighbours of each place: places × most neighbours, padded with the place itself."""
        both_ways = (self._onward + self._onward.T).tocsr()
        counts = np.diff(both_ways.indptr)
        width = max(counts.max(), 1)
        table = np.repeat(np.arange(len(counts))[:, None], width, axis=1)
        table[np.arange(width) < counts[:, None]] = both_ways.indices
        return table

    def adjacency(self, order: Ints) -> tuple[Ints, Ints]:
        """The graph as compressed sparse rows, with the places numbered in this ``order``.

        >>> starts, others = Neighbours(3, np.array([[0], [1]])).adjacency(np.array([2, 0, 1]))
        >>> starts.tolist(), others.tolist()
        ([0, 1, 2, 3], [0, 2, 1])
        """
        numbers = np.empty(len(order), np.int32)
        numbers[order] = np.arange(len(order))
        others = numbers.take(self._table.take(order, axis=0).ravel())
        return np.arange(0, len(others) + 1, self._table.shape[1], dtype=np.int32), others

    def clusters(self, maps: Floats, members: Ints) -> Ints:
        """Label the clusters among ``members``: connected places whose values have the same sign.

        Parameters
        ----------
        maps : ndarray, shape (places,) or (maps, places)
            No cluster spans two maps.
        members : ndarray
            The flat indices in ``maps`` of the places that are to be joined, in ascending order.

        Returns
        -------
        ndarray
            The cluster of each member, from 0.

        Examples
        --------
        >>> chain = Neighbours(5, np.array([[0, 1, 2, 3], [1, 2, 3, 4]]))
        >>> chain.clusters(np.array([4.0, 5, -4, 0, -4]), np.array([0, 1, 2, 4])).tolist()
        [0, 0, 1, 2]
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        if not len(members):
            return members
        places = members % maps.shape[-1]
        starts, stops = self._onward.indptr[places], self._onward.indptr[places + 1]
        # Each edge that leaves a member: which member, and the flat index that it reaches.
        sources = np.repeat(np.arange(len(members)), stops - starts)
        entries = np.arange(len(sources)) + (stops - np.cumsum(stops - starts))[sources]
        reached = (members - places)[sources] + self._onward.indices[entries]

        targets = np.searchsorted(members, reached).clip(max=len(members) - 1)
        is_positive = maps.ravel()[members] > 0
        joins = (members[targets] == reached) & (is_positive[sources] == is_positive[targets])
        rows = np.searchsorted(sources[joins], np.arange(len(members) + 1))
        graph = csr_array((np.ones(rows[-1]), targets[joins], rows), (len(members),) * 2)
        return connected_components(graph, directed=False)[1]

    def is_peak(self, heights: Floats, labels: Ints) -> Bools:
        """Whether each place is a local maximum of ``heights`` among neighbours with its label."""
        edges = self._onward.tocoo()
        is_within = labels[edges.row] == labels[edges.col]
        first, second = edges.row[is_within], edges.col[is_within]
        is_peak = np.ones(len(heights), bool)
        is_peak[first[heights[first] < heights[second]]] = False
        is_peak[second[heights[second] < heights[first]]] = False
        return is_peak
