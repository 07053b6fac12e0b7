"""Turn the data between steps into bytes and back, with no pickle.

The bytes are `HSD`, a format byte, the length of a MessagePack tree, the tree, and then its arrays.
"""

import dataclasses
import math
import struct
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
import numpy as np

from processing.errors import ProcessingError

FORMAT = 1
_HEAD = struct.Struct("<3sBI")
_ALIGN = 64
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
T = TypeVar("T")


def stored(name: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be stored. `name` and the fields' names are part of the stored format.

    A field that is added later needs a default, so that older files still open.
    """

    def register(cls: type[T]) -> type[T]:
        if _CLASSES.setdefault(name, cls) is not cls:
            raise ValueError(f"two classes are stored as {name}")
        _NAMES[cls] = name
        return cls

    return register


def pack(value: Any) -> bytes:
    """Takes numbers, text, bytes, arrays, lists, tuples, dicts and `stored` dataclasses."""
    arrays = _Arrays()
    tree = msgspec.msgpack.encode(arrays.describe(value))
    padding = bytes(-(_HEAD.size + len(tree)) % _ALIGN)
    return b"".join([_HEAD.pack(b"HSD", FORMAT, len(tree)), tree, padding, *arrays.chunks])


class _Arrays:
    """Collects the arrays of a value while it describes the rest."""

    def __init__(self) -> None:
        self.chunks: list[Any] = []
        self._size = 0

    def describe(self, node: Any) -> Any:
        if isinstance(node, np.ndarray) and node.dtype.kind in "biufcU":
            array = np.asarray(node, node.dtype.newbyteorder("<"), order="C")
            offset, self._size = self._size, self._size + array.nbytes + -array.nbytes % _ALIGN
            self.chunks += [array.reshape(-1).view(np.uint8).data, bytes(-array.nbytes % _ALIGN)]
            return ["array", array.dtype.str, array.shape, offset]
        if isinstance(node, np.generic):
            return node.item()
        if node is None or isinstance(node, bool | int | float | str | bytes):
            return node
        if isinstance(node, list | tuple):
            return ["list" if isinstance(node, list) else "tuple", *map(self.describe, node)]
        if isinstance(node, dict):
            return ["dict", *([self.describe(key), self.describe(item)] for key, item in node.items())]
        if type(node) in _NAMES:
            fields = {field.name: self.describe(getattr(node, field.name)) for field in dataclasses.fields(node)}
            return ["class", _NAMES[type(node)], fields]
        raise TypeError(f"a {type(node).__name__} cannot be stored; mark its dataclass with @stored")


def unpack(data: bytes) -> Any:
    if len(data) < _HEAD.size or not data.startswith(b"HSD"):
        raise ProcessingError("not stored data of this pipeline")
    _, version, length = _HEAD.unpack_from(data)
    if version != FORMAT:
        raise ProcessingError(f"stored data has format {version}; this release reads format {FORMAT}")
    end = _HEAD.size + length
    try:
        return _build(msgspec.msgpack.decode(data[_HEAD.size : end]), memoryview(data)[end + -end % _ALIGN :])
    except (msgspec.DecodeError, ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise ProcessingError(f"stored data is damaged: {error}") from None


def _build(node: Any, arrays: memoryview) -> Any:
    match node:
        case ["array", dtype, shape, offset]:
            return np.frombuffer(arrays, dtype, math.prod(shape), offset).reshape(shape).copy()
        case ["list", *items]:
            return [_build(item, arrays) for item in items]
        case ["tuple", *items]:
            return tuple(_build(item, arrays) for item in items)
        case ["dict", *pairs]:
            return {_build(key, arrays): _build(item, arrays) for key, item in pairs}
        case ["class", name, fields]:
            return _CLASSES[name](**{key: _build(item, arrays) for key, item in fields.items()})
    return node
