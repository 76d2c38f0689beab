"""Chooses the order in which to eliminate the nodes of a symmetric pattern. This runs in Python.

The order is by least degree. Each round takes many nodes that are not neighbours, so the tree of
eliminations is shallow and its levels can run as batches, even for a long chain.
"""

from typing import NamedTuple

import numpy as np

# A round eliminates the nodes whose degree is within this share of the least. Taking many at once
# adds little fill, and saves rounds.
_SLACK_SHARE = 0.3
# If those are few, it takes up to this share of all the nodes, so that the number of rounds stays
# logarithmic.
_LEAST_SHARE = 0.1
# Even then it takes none whose degree exceeds twice the least by more than this, which would add
# much fill.
_SLACK = 4


class Front(NamedTuple):
    """Nodes that are eliminated together, and the later ones that this joins to each other."""

    pivots: list[int]
    boundary: list[int]


class TooMuchFill(Exception):
    """Carries the number of entries that the factor has been found to need, at least."""


def eliminate(size: int, edges: np.ndarray, first: np.ndarray, limit: int) -> list[Front]:
    """Returns the fronts in order.

    Args:
        size: The number of nodes.
        edges: Pairs of nodes, one a row.
        first: Nodes to eliminate before all others. No two are neighbours.
        limit: The most entries that the fronts may update.
    """
    if len(edges) > limit:
        raise TooMuchFill(len(edges))
    graph: list[set[int]] = [set() for _ in range(size)]
    for one, other in edges.tolist():
        graph[one].add(other)
        graph[other].add(one)
    fronts, left, entries = [], np.ones(size, bool), 0
    candidates = first
    while True:
        # A round is counted before it is carried out, since that takes time and memory.
        chosen = _apart(graph, candidates)
        entries += sum((len(graph[node]) + 1) ** 2 // 2 for node in chosen)
        if entries > limit:
            raise TooMuchFill(entries)
        touched: set[int] = set()
        for node in chosen:
            front = _removed(graph, node, touched, alone=candidates is first)
            touched.update(front.pivots, front.boundary)
            left[front.pivots] = False
            fronts.append(front)
        nodes = np.flatnonzero(left)
        if not len(nodes):
            return fronts
        degrees = np.array([len(graph[node]) for node in nodes.tolist()])
        # Each edge that is left will be an entry of some front.
        if (needed := entries + int(degrees.sum()) // 2) > limit:
            raise TooMuchFill(needed)
        least = degrees.min()
        # The ends of a chain have half the degree of its middle, and must not be taken one by one.
        common = min(np.quantile(degrees, _LEAST_SHARE), 2 * least + _SLACK)
        low = degrees <= max(least * (1 + _SLACK_SHARE) + 1, common)
        candidates = nodes[low][np.argsort(degrees[low], kind="stable")]


def _apart(graph: list[set[int]], candidates: np.ndarray) -> list[int]:
    """Returns the candidates, in order, that are not neighbours of an earlier one."""
    chosen: list[int] = []
    covered: set[int] = set()
    for node in candidates.tolist():
        if node not in covered:
            chosen.append(node)
            covered |= graph[node]
    return chosen


def _removed(graph: list[set[int]], node: int, touched: set[int], alone: bool) -> Front:
    """Eliminates a node, and with it the neighbours that have no other neighbours than it has."""
    clique = graph[node]
    clique.add(node)
    twins = [] if alone else [n for n in clique - touched if n != node and graph[n] <= clique]
    pivots = [node, *twins]
    clique.difference_update(pivots)
    for other in clique:
        neighbours = graph[other]
        neighbours.difference_update(pivots)
        neighbours |= clique
        neighbours.remove(other)
    for pivot in pivots:
        graph[pivot] = set()
    return Front(pivots, list(clique))


def updates(fronts: list[Front]) -> int:
    """Returns the number of products that the factorisation takes."""
    heights = np.array([len(f.boundary) + k for f in fronts for k in range(len(f.pivots))])
    return int(np.sum(heights * (heights + 1) // 2))
