"""The numbers, texts, cells and structs in a .mat file of MATLAB 5 to 7.

scipy's reader is not used, because one wrong byte in a file can crash the whole process.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpd.errors import InputError
from rpd.io.documents import MAX_NESTING
from rpd.io.text import MAX_FILE_BYTES, PathLike, read_bytes

# The format's codes for the type of a data element, and for the class of an array.
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800


def read_variables(path: PathLike) -> dict[str, Any]:
    """Each variable as a matrix, a list (cell, or rows of text), a dict (struct) or else None."""
    data = read_bytes(path)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    try:
        if order is None:
            raise InputError("it is in the 7.3 format, or no MATLAB file")
        return dict(_Reader(order).variables(memoryview(data)[128:]))
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error) as error:
        cause = error if isinstance(error, InputError) else "it is damaged"
        raise InputError(
            f"{path} is not a readable .mat file ({cause}). Save it again with the option -v7."
        ) from None


class _Reader:
    def __init__(self, order: str) -> None:
        self.order = order
        self.room = MAX_FILE_BYTES

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, content in self._elements(data):
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                unpacked = unpacker.decompress(content, self.room + 1)
                self.room -= len(unpacked)
                if self.room < 0:
                    raise InputError(f"it unpacks to more than {MAX_FILE_BYTES // 2**20} MB")
                [(kind, content)] = self._elements(memoryview(unpacked))
            if kind != _MATRIX:
                raise InputError("it is damaged")
            yield self._array(content, 0)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # up to four bytes, packed in with their tag
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                size = 0
            elif at + 8 + size > len(data):
                raise InputError("it is cut short")
            else:
                yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, element: tuple[int, memoryview]) -> Any:
        return np.frombuffer(element[1], self.order + _STORED[element[0]])

    def _array(self, data: memoryview, depth: int) -> tuple[str, Any]:
        if depth > MAX_NESTING:
            raise InputError("it is nested too deeply")
        parts = list(self._elements(data))
        if not parts:
            return "", np.zeros((0, 0))
        flags = int(self._numbers(parts[0])[0])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            return bytes(parts[2 if kind < 17 else 1][1]).decode("latin-1"), None
        shape = [int(length) for length in self._numbers(parts[1])]
        name, body = bytes(parts[2][1]).decode("latin-1"), parts[3:]
        value: Any = None
        if kind == _CELL:
            value = [self._array(content, depth + 1)[1] for _, content in body]
        elif kind == _STRUCT and math.prod(shape) == 1:
            width, names = int(self._numbers(body[0])[0]), bytes(body[1][1])
            value = {}
            for i, (_, content) in enumerate(body[2:]):
                field = names[i * width : (i + 1) * width].split(b"\0")[0]
                value[field.decode("latin-1")] = self._array(content, depth + 1)[1]
        elif kind == _CHAR:
            if body[0][0] == _UTF8:
                text = bytes(body[0][1]).decode(errors="replace")
            else:
                codes = self._numbers(body[0]).astype("<u2")
                text = codes.tobytes().decode("utf-16-le", errors="replace")
            value = [text[row :: shape[0]] for row in range(min(shape[0], len(text)))]
        elif kind in _NUMERIC and not flags & _COMPLEX_FLAG:
            value = self._numbers(body[0]).reshape(shape, order="F")
        return name, value
