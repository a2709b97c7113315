"""The pattern of a sparse symmetric matrix's Cholesky factor, in an order that keeps it sparse."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from modelspec import limits
from modelspec.graph.nodes import Integers


@dataclass(frozen=True)
class Pattern:
    """`rank` is each unknown's place in the order of elimination. All the rest is numbered in that order.

    `starts` and `rows` are as `compiler.native.sparse` describes them, and `columns` has each entry's column.
    """

    rank: Integers
    starts: Integers
    rows: Integers
    columns: Integers

    @classmethod
    def of(cls, size: int, rows: Integers, columns: Integers) -> Pattern:
        """From the entries of one triangle, which may repeat."""
        rows, columns = np.divmod(np.unique(rows * size + columns), size)
        off_diagonal = rows != columns
        rank = _elimination_order(size, rows[off_diagonal], columns[off_diagonal])
        ends = np.sort([rank[rows[off_diagonal]], rank[columns[off_diagonal]]], axis=0)
        filled = _filled_columns(size, ends[1], ends[0])
        lengths = np.array([len(column) for column in filled], dtype=np.int64)
        all_rows = np.array([row for column in filled for row in column], dtype=np.int64)
        return cls(rank, np.concatenate([[0], np.cumsum(lengths)]), all_rows, np.repeat(np.arange(size), lengths))

    @property
    def size(self) -> int:
        return len(self.rank)

    def entries(self, rows: Integers, columns: Integers) -> Integers:
        """Where each pair is stored, in either triangle; -1 if it is not on the pattern."""
        keys = self.columns * self.size + self.rows
        wanted = np.minimum(rows, columns) * self.size + np.maximum(rows, columns)
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[found] == wanted, found, -1)

    def by_rows(self) -> tuple[Integers, Integers, Integers]:
        """The entries below the diagonal, row by row: where each row starts, the entries, and their columns."""
        below = np.flatnonzero(self.rows != self.columns)
        entries = below[np.argsort(self.rows[below], kind="stable")]
        return np.searchsorted(self.rows[entries], np.arange(self.size + 1)), entries, self.columns[entries]

    def components(self) -> Integers:
        """A number for each unknown, which it shares with all that it is linked to, however indirectly."""
        has_parent = np.diff(self.starts) > 1
        roots = np.arange(self.size)
        roots[has_parent] = self.rows[self.starts[:-1][has_parent] + 1]
        while (roots[roots] != roots).any():
            roots = roots[roots]
        return np.unique(roots, return_inverse=True)[1]


def _elimination_order(size: int, rows: Integers, columns: Integers) -> Integers:
    """By minimum degree, from SuperLU. Unknowns that meet very many others would slow that, and just go last."""
    if not len(rows) or np.abs(rows - columns).max() == 1:  # a chain fills nothing in as it stands
        return np.arange(size)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    degrees = np.bincount(np.concatenate([rows, columns]), minlength=size)
    is_dense = degrees > max(10 * np.sqrt(size), 100)
    kept = ~(is_dense[rows] | is_dense[columns])
    links = sparse.coo_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=(size, size))
    dominant = (links + links.T + sparse.diags_array(degrees + 1.0)).tocsc()
    order = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).perm_c
    return np.argsort(np.lexsort([order, is_dense]))


def _filled_columns(size: int, rows: Integers, columns: Integers) -> list[list[int]]:
    """Each column's rows, diagonal first. Eliminating an unknown links its later neighbours to the first of them."""
    by_column = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[by_column], np.arange(size + 1)).tolist()
    own = rows[by_column].tolist()
    below = [set(own[start:end]) for start, end in pairwise(starts)]
    filled, entries = [], 0
    for j in range(size):
        later = sorted(below[j])
        below[j].clear()
        if later:
            below[later[0]].update(later[1:])
        filled.append([j, *later])
        entries += len(later)
        if entries > limits.ARRAY_CELLS:
            limits.enforce(entries, limits.ARRAY_CELLS, "cells in one array")
    return filled
