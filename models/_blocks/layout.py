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
    """Runs of unequal length laid end to end, so that ragged arrays need no padding."""

    sizes: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def total(self) -> int:
        return sum(self.sizes)

    @property
    def widest(self) -> int:
        return max(self.sizes, default=1)

    @cached_property
    def lengths(self) -> Int[np.ndarray, " segments"]:
        return np.array(self.sizes, np.int32)

    @cached_property
    def starts(self) -> Int[np.ndarray, " segments"]:
        return np.cumsum(self.lengths, dtype=np.int32) - self.lengths

    @cached_property
    def owner(self) -> Int[np.ndarray, " total"]:
        """The segment that each position belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.lengths)

    @cached_property
    def position(self) -> Int[np.ndarray, " total"]:
        """Each position's place within its segment."""
        return np.arange(self.total, dtype=np.int32) - self.starts[self.owner]

    @cached_property
    def padded(self) -> tuple[Int[np.ndarray, "segments widest"], Bool[np.ndarray, "..."]]:
        """Positions as a rectangle with a row a segment, and which of them are real."""
        places = np.arange(self.widest, dtype=np.int32)
        real = places < self.lengths[:, None]
        return self.starts[:, None] + places * real, real


@jax.tree_util.register_static
@dataclass(frozen=True)
class Design:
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
        return Segments(self.levels)

    @cached_property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        main = ((column,) for column in range(len(self.levels)))
        return ((), *main, *self.interactions, *[()] * self.covariates)

    @cached_property
    def cells(self) -> Segments:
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
        """Each row's cell within each term."""
        intercept = jnp.zeros((1, codes.shape[1]), codes.dtype)
        crossed = jnp.matmul(self.strides[1 + len(self.levels) :], codes)
        return jnp.concatenate([intercept, codes, crossed.astype(codes.dtype)])

    def ones_of(self, codes: Int[Array, "columns rows"]) -> Int[Array, "terms rows"]:
        """The positions at which each row's design vector is one."""
        return self.cell_of(codes) + self.cells.starts[:, None]
