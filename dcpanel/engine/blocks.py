"""Entities are worked through in blocks that fit the cache, each over the periods that it spans."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dcpanel.support.arrays import BoolArray, FloatArray, IntArray

_BLOCK_CELLS = 64_000
_WHOLE_LIFE = 0.85  # of the periods; for entities that span more, sorting costs more than it saves
_FEWEST_ENTITIES = 4  # in a very long panel, or the work on the common series would dominate

Array = TypeVar("Array", FloatArray, IntArray, BoolArray)


class Block(NamedTuple):
    """It indexes an array of entities by periods."""

    entities: slice | IntArray
    periods: slice = slice(None)

    @property
    def series(self) -> tuple[slice | IntArray, slice, slice]:
        """The index for an array (N, K, T)."""
        return self.entities, slice(None), self.periods


EVERYTHING = Block(slice(None))


def consecutive_blocks(entities: int, periods: int) -> list[Block]:
    """The entities in their order, over all periods."""
    size = max(_FEWEST_ENTITIES, _BLOCK_CELLS // periods)
    return [Block(slice(start, start + size)) for start in range(0, entities, size)]


def blocks_of(observed: BoolArray) -> list[Block]:
    """Entities that enter and leave at about the same times go together.

    A block then spans few periods in which its entities are absent, so the work on a staggered
    panel follows its rows and not its calendar.
    """
    starts, stops = observed.argmax(axis=1), observed.shape[1] - observed[:, ::-1].argmax(axis=1)
    if np.mean(stops - starts) > _WHOLE_LIFE * observed.shape[1]:
        return consecutive_blocks(*observed.shape)

    def split(entities: IntArray) -> Iterator[Block]:
        start, stop = starts[entities].min(), stops[entities].max()
        # Half the usual size, because smaller blocks fit the entities' lives more closely.
        if len(entities) == 1 or len(entities) * (stop - start) <= _BLOCK_CELLS // 2:
            yield Block(np.sort(entities), slice(start, stop))
            return
        ends = starts if starts[entities].std() > stops[entities].std() else stops
        for half in np.array_split(entities[np.argsort(ends[entities], kind="stable")], 2):
            yield from split(half)

    return list(split(np.arange(len(observed))))


def by_entity(blocks: Sequence[Block], parts: Sequence[Array]) -> Array:
    """Join the blocks' results (n, ...) in the entities' own order."""
    joined = np.concatenate(parts)
    if isinstance(blocks[0].entities, slice):
        return joined
    return joined[np.argsort(np.r_[tuple(block.entities for block in blocks)])]


def on_all_periods(series: FloatArray, block: Block, periods: int) -> FloatArray:
    """A block's `series` (..., its periods), with zeros before and after."""
    if series.shape[-1] == periods:
        return series
    whole = np.zeros((*series.shape[:-1], periods))
    whole[..., block.periods] = series
    return whole
