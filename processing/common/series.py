"""The blocks of a chain, made one at a time so that memory does not grow with an observation."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class Series(Generic[T]):
    """A sequence that keeps nothing: each visit to an item reads and computes it again."""

    def __init__(self, length: int, make: Callable[[int], T]) -> None:
        self._length, self._make = length, make

    @staticmethod
    def of(items: Iterable[U]) -> "Series[U]":
        held = list(items)
        return Series(len(held), held.__getitem__)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> T:
        return self._make(range(self._length)[index])

    def __iter__(self) -> Iterator[T]:
        return map(self._make, range(self._length))

    def map(self, function: Callable[[T], U]) -> "Series[U]":
        return Series(self._length, lambda index: function(self._make(index)))

    def pick(self, indices: Iterable[int]) -> "Series[T]":
        chosen = list(indices)
        return Series(len(chosen), lambda index: self[chosen[index]])
