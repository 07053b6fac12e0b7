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
    chunks: list[Any] = []
    size = 0

    def describe(node: Any) -> Any:
        nonlocal size
        if isinstance(node, np.ndarray) and node.dtype.kind in "biufcU":
            array = np.asarray(node, node.dtype.newbyteorder("<"), order="C")
            offset, size = size, size + array.nbytes + -array.nbytes % _ALIGN
            chunks.extend([array.reshape(-1).view(np.uint8).data, bytes(-array.nbytes % _ALIGN)])
            return ["array", array.dtype.str, array.shape, offset]
        if isinstance(node, np.generic):
            return node.item()
        if node is None or isinstance(node, bool | int | float | str | bytes):
            return node
        if isinstance(node, list | tuple):
            return ["list" if isinstance(node, list) else "tuple", *map(describe, node)]
        if isinstance(node, dict):
            return ["dict", *([describe(key), describe(item)] for key, item in node.items())]
        if type(node) in _NAMES:
            fields = {field.name: describe(getattr(node, field.name)) for field in dataclasses.fields(node)}
            return ["class", _NAMES[type(node)], fields]
        raise TypeError(f"a {type(node).__name__} cannot be stored; mark its dataclass with @stored")

    tree = msgspec.msgpack.encode(describe(value))
    padding = bytes(-(_HEAD.size + len(tree)) % _ALIGN)
    return b"".join([_HEAD.pack(b"HSD", FORMAT, len(tree)), tree, padding, *chunks])


def unpack(data: bytes) -> Any:
    if len(data) < _HEAD.size or not data.startswith(b"HSD"):
        raise ProcessingError("not stored data of this pipeline")
    _, version, length = _HEAD.unpack_from(data)
    if version != FORMAT:
        raise ProcessingError(f"stored data has format {version}; this release reads format {FORMAT}")
    end = _HEAD.size + length
    start = end + -end % _ALIGN

    def build(node: Any) -> Any:
        match node:
            case ["array", dtype, shape, offset]:
                return np.frombuffer(data, dtype, math.prod(shape), start + offset).reshape(shape).copy()
            case ["list", *items]:
                return [build(item) for item in items]
            case ["tuple", *items]:
                return tuple(build(item) for item in items)
            case ["dict", *pairs]:
                return {build(key): build(item) for key, item in pairs}
            case ["class", name, fields]:
                return _CLASSES[name](**{key: build(item) for key, item in fields.items()})
        return node

    try:
        return build(msgspec.msgpack.decode(data[_HEAD.size : end]))
    except (msgspec.DecodeError, ValueError, TypeError, KeyError) as error:
        raise ProcessingError(f"stored data is damaged: {error}") from None
