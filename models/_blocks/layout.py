"""Where each level of each categorical column, and each cell of a design, sits in a flat array."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int


@jax.tree_util.register_static
@dataclass(frozen=True)
class Segments:
    """The layout of a flat array that holds segments of unequal length, end to end.

    A segment is typically one categorical column, with an entry for each of its levels.
    """

    sizes: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def total(self) -> int:
        """The length of the flat array."""
        return sum(self.sizes)

    @property
    def widest(self) -> int:
        """The length of the longest segment."""
        return max(self.sizes, default=1)

    @cached_property
    def lengths(self) -> Int[np.ndarray, " segments"]:
        return np.array(self.sizes, np.int32)

    @cached_property
    def starts(self) -> Int[np.ndarray, " segments"]:
        """The position of each segment's first entry."""
        return np.cumsum(self.lengths, dtype=np.int32) - self.lengths

    @cached_property
    def owner(self) -> Int[np.ndarray, " total"]:
        """The segment that each position belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.lengths)

    @cached_property
    def position(self) -> Int[np.ndarray, " total"]:
        """Each entry's index within its own segment."""
        return np.arange(self.total, dtype=np.int32) - self.starts[self.owner]

    @cached_property
    def padded(self) -> tuple[Int[np.ndarray, "segments widest"], Bool[np.ndarray, "..."]]:
        """The entries' positions as a matrix with a row a segment, and a mask of real ones."""
        offsets = np.arange(self.widest, dtype=np.int32)
        real = offsets < self.lengths[:, None]
        return self.starts[:, None] + offsets * real, real


@jax.tree_util.register_static
@dataclass(frozen=True)
class LevelDesign:
    """The design vector D(x): an intercept, main effects and the given interactions.

    A term is a set of columns and has one indicator for each of its cells. No level is singled
    out as a reference, so the prior does not depend on the order of the levels. The last terms are
    numeric covariates, with one cell each.
    """

    levels: tuple[int, ...]
    interactions: tuple[tuple[int, ...], ...] = ()
    covariates: int = 0

    @cached_property
    def columns(self) -> Segments:
        """The layout of the categorical columns' levels."""
        return Segments(self.levels)

    @cached_property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """Each term's columns: none for the intercept and for a numeric covariate."""
        main = ((column,) for column in range(len(self.levels)))
        return ((), *main, *self.interactions, *[()] * self.covariates)

    @cached_property
    def cells(self) -> Segments:
        """The layout of the design vector, with a segment for each term."""
        return Segments(tuple(math.prod(self.levels[j] for j in term) for term in self.terms))

    @cached_property
    def strides(self) -> Int[np.ndarray, "terms columns"]:
        """How far one step in a column's code moves a term's cell; zero outside the term."""
        strides = np.zeros((len(self.terms), len(self.levels)), np.int32)
        for index, term in enumerate(self.terms):
            sizes = [self.levels[j] for j in term]
            strides[index, list(term)] = [math.prod(sizes[:i]) for i in range(len(term))]
        return strides

    def cell_of(self, codes: Int[Array, "columns rows"]) -> Int[Array, "terms rows"]:
        """Return the cell (the combination of levels) in which each row falls, for each term."""
        cells = jnp.zeros((len(self.terms), codes.shape[1]), codes.dtype)
        codes = jax.lax.optimization_barrier(codes)  # XLA transposes slowly within other work
        columns = np.argsort(self.strides == 0, axis=1, kind="stable")  # each term's own first
        for column in columns.T[: max(map(len, self.terms))]:
            cells += codes[column] * self.strides[np.arange(len(column)), column, None]
        return cells

    def ones_of(self, codes: Int[Array, "columns rows"]) -> Int[Array, "terms rows"]:
        """Return the positions at which each row's design vector is one."""
        return self.cell_of(codes) + self.cells.starts[:, None]
