"""Exact Shapley values of products, and of trees, which are sums of products.

In a product game each player contributes a factor: `a` if present, `b` if absent. Player j's value
is (a_j - b_j) times the integral over t in (0, 1) of the others' b + t (a - b). That is a
polynomial, which Gauss and Legendre's rule integrates exactly.

A leaf is such a game, in which `a` says whether the row meets the path's conditions on a variable
and `b` is the share of training rows that those splits let through. This is path-dependent
TreeSHAP.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from mixedtrees._jit import compiled
from mixedtrees._typing import Floats, Ints
from mixedtrees.mixed.problem import Features
from mixedtrees.trees.tree import Tree, side_of

# For each player, its factor in every row if it is present, and its one factor if it is absent.
Game: TypeAlias = dict[int, tuple[Any, float]]


@cache
def _rule(n_players: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(n_players // 2 + 1)
    return (points + 1) / 2, weights / 2


def times(one: Game, other: Game) -> Game:
    """The game whose worth is the product of two games' worths."""
    both = dict(one)
    for player, (present, absent) in other.items():
        first, second = both.get(player, (1.0, 1.0))
        both[player] = first * present, second * absent
    return both


def add_game(game: Game, weight: float, out: Floats) -> None:
    """Add `weight` times each value to its player's column of `out`, and the base to the last."""
    out[:, -1] += weight * math.prod(absent for _, absent in game.values())
    for t, share in zip(*_rule(len(game)), strict=True):
        mixed = {player: b + t * (a - b) for player, (a, b) in game.items()}
        for player, (a, b) in game.items():
            others = math.prod(factor for who, factor in mixed.items() if who != player)
            out[:, player] += weight * share * (a - b) * others


def leaf_games(tree: Tree, counts: Ints, players: Ints, features: Features) -> Iterator[Game]:
    """Each leaf's indicator as a game, from left to right; arguments as in `add_tree`."""
    shares = _branch_shares(tree.nodes, counts)
    waiting: list[tuple[int, Game]] = [(0, {})]
    while waiting:
        node, game = waiting.pop()
        if tree.is_leaf(node):
            yield game
            continue
        split, left = tree.split_at(node, features.n_levels), int(tree.nodes["child"][node])
        side = Tree.from_splits([(0, split, 0.0)]).apply(features)
        for step in (1, 0):
            branch = {int(players[split.variable]): (side == step, shares[left + step])}
            waiting.append((left + step, times(game, branch)))


def add_tree(
    tree: Tree, values: Floats, counts: Ints, players: Ints, features: Features, out: Floats
) -> None:
    """As `add_game`, for a tree of constants, in time linear in its nodes.

    Parameters
    ----------
    tree : Tree
    values, counts : ndarray, shape (leaves,)
        Each leaf's value, and its training rows.
    players : ndarray of int64, shape (variables,)
        The column of `out` that each of the tree's variables belongs to.
    features : Features
    out : ndarray, shape (n, players + 1)
    """
    shares = _branch_shares(tree.nodes, counts)
    earlier, passing, most = _repeats(tree.nodes, players, shares)
    out[:, -1] += values @ counts / counts.sum()
    paths = players, shares, earlier, passing
    _add_tree(tree.nodes, tree.sides, values, *paths, *_rule(most), features.values, out)


@compiled
def _branch_shares(nodes: np.ndarray, counts: Ints) -> Floats:
    """The share of its parent's rows that each node has."""
    rows, shares = np.zeros(len(nodes)), np.ones(len(nodes))
    for k in range(len(nodes) - 1, -1, -1):
        child = nodes[k].child
        if nodes[k].variable < 0:
            rows[k] = counts[child]
            continue
        rows[k] = rows[child] + rows[child + 1]
        for c in range(child, child + 2):
            shares[c] = rows[c] / rows[k] if rows[k] else 0.5
    return shares


@compiled
def _repeats(nodes: np.ndarray, players: Ints, shares: Floats) -> tuple[Ints, Floats, int]:
    """Follow each player down the paths; a branch is named by the node that it leads to.

    Returns the same player's last branch above each branch, or the root; the product of that
    player's shares down to each branch; and the most players on any path.
    """
    parent, earlier = np.zeros(len(nodes), np.int64), np.zeros(len(nodes), np.int64)
    passing, distinct = np.ones(len(nodes)), np.zeros(len(nodes), np.int64)
    for k in range(len(nodes)):
        if nodes[k].variable < 0:
            continue
        above = k
        while above and players[nodes[parent[above]].variable] != players[nodes[k].variable]:
            above = parent[above]
        for c in range(nodes[k].child, nodes[k].child + 2):
            parent[c], earlier[c] = k, above
            passing[c], distinct[c] = passing[above] * shares[c], distinct[k] + (above == 0)
    return earlier, passing, distinct.max()


@compiled
def _add_tree(
    nodes: np.ndarray,
    sides: Ints,
    values: Floats,
    players: Ints,
    shares: Floats,
    earlier: Ints,
    passing: Floats,
    points: Floats,
    weights: Floats,
    features: Floats,
    out: Floats,
) -> None:
    size, order = len(nodes), len(points)
    # How a branch changes its player's factor b + t (a - b), and (a - b) over that factor. In
    # state 0 the row left the player's path above, in 1 it leaves it here, and in 2 it stays on.
    ratio, gain = np.empty((size, 3, order)), np.zeros((size, 3, order))
    for c in range(size):
        old, new = passing[earlier[c]], passing[c]
        for q in range(order):
            t = points[q]
            before, after = old + t * (1 - old), new + t * (1 - new)
            ratio[c, 0, q] = shares[c]
            ratio[c, 1, q] = new * (1 - t) / before
            ratio[c, 2, q] = after / before
            gain[c, 1, q] = weights[q] * (-1 / (1 - t) - (1 - old) / before)
            gain[c, 2, q] = weights[q] * ((1 - new) / after - (1 - old) / before)
    # On the way down, the product of the factors; on the way up, its sum over the leaves below.
    worth, state = np.empty((size, order)), np.full(size, 2, np.int64)
    for i in range(len(out)):
        worth[0] = 1.0
        for k in range(size):
            node = nodes[k]
            if node.variable < 0:
                for q in range(order):
                    worth[k, q] *= values[node.child]
                continue
            taken = node.child + 1 - side_of(node, sides, features[node.variable, i])
            for c in range(node.child, node.child + 2):
                own = 1 + (c == taken) if state[earlier[c]] == 2 else 0
                state[c] = own
                for q in range(order):
                    worth[c, q] = worth[k, q] * ratio[c, own, q]
        for k in range(size - 1, -1, -1):
            node = nodes[k]
            if node.variable < 0:
                continue
            left, right, total = node.child, node.child + 1, 0.0
            for q in range(order):
                worth[k, q] = worth[left, q] + worth[right, q]
                total += worth[left, q] * gain[left, state[left], q]
                total += worth[right, q] * gain[right, state[right], q]
            out[i, players[node.variable]] += total
