"""The rows that each tree of a forest sees."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Bools, Ints


class Ticket(NamedTuple):
    """One tree's share of the randomness: the groups it must not see, and its generator."""

    left_out: Ints
    rng: np.random.Generator


@dataclass(frozen=True)
class Sampling:
    """Each tree keeps a share of the groups, and draws a share of their rows.

    Attributes
    ----------
    groups : ndarray, shape (n,)
    order : ndarray, shape (n,)
        The rows in an order that does not depend on how the data were sorted.
    """

    groups: Ints
    order: Ints
    group_share: float
    row_share: float
    replace: bool = False

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def tickets(self, count: int, rng: np.random.Generator) -> Iterator[Ticket]:
        """Groups take turns to be left out, so that all are out of bag about equally often."""
        size = self.n_groups - _part_of(self.n_groups, self.group_share)
        queue = np.zeros(0, dtype=np.int32)
        for child in rng.spawn(count):
            if len(queue) < size:
                fresh = rng.permutation(self.n_groups).astype(np.int32)
                waiting = np.isin(fresh, queue)
                queue = np.concatenate([queue, fresh[~waiting], fresh[waiting]])
            yield Ticket(queue[:size], child)
            queue = queue[size:]

    def draw(self, ticket: Ticket) -> tuple[Ints, Bools]:
        """The tree's rows in ascending order, and which of all rows are in groups left out."""
        absent = np.zeros(self.n_groups, dtype=bool)
        absent[ticket.left_out] = True
        absent = absent[self.groups]
        pool = self.order[~absent[self.order]]
        size = _part_of(len(pool), self.row_share)
        return np.sort(ticket.rng.choice(pool, size, self.replace, shuffle=False)), absent


def _part_of(count: int, share: float) -> int:
    """At least one, and fewer than all unless the share is whole."""
    return count if share == 1 else max(min(round(share * count), count - 1), 1)
