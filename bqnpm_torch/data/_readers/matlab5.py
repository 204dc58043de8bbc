"""MATLAB v5 to v7 files, after MathWorks' *MAT-File Format*, level 5.

SciPy reads a variable only whole, which is gigabytes where a few views are wanted.
"""

import functools
import math
import struct
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from bqnpm_torch._files import decoding
from bqnpm_torch.data._readers import matlab
from bqnpm_torch.data._readers.stored import (
    Contents,
    Region,
    Stored,
    Stream,
    Variables,
    held,
    lazy,
    raw,
)

# An element's type says how numbers are stored. An array's class says what they stand for:
# MATLAB stores a double that holds small whole numbers as bytes.
_TYPES = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_CLASSES = dict(enumerate("dfbBhHiIqQ", start=6))
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OPAQUE = 1, 2, 17
_OTHERS = {4: "text", 5: matlab.SPARSE}
_IS_COMPLEX = 0x800
_HEADER_BYTES, _CHUNK_BYTES = 128, 1 << 16


def open_file(path: Path, files: ExitStack) -> Contents:
    file, length = files.enter_context(path.open("rb")), path.stat().st_size
    order = {b"IM": "<", b"MI": ">"}[file.read(_HEADER_BYTES)[126:]]
    plain, at = _Parser(order, file, file), _HEADER_BYTES
    variables: Variables = {}
    inflated: list[_Parser] = []
    while at < length:
        element = plain.element(file, at)
        if (end := element.start + element.size) > length:
            raise EOFError("it ends inside a variable")
        if element.type == _COMPRESSED:
            inflated.append(_Parser(order, _Inflated(file, element), _Inflated(file, element)))
            name, members = inflated[-1].matrix(0)
            at = end  # Compressed elements alone are not padded.
        else:
            (name, members), at = plain.matrix(at), element.next
        if name:  # The innards of objects are kept in a variable without a name.
            variables |= {name + suffix: value for suffix, value in members.items()}

    def verify(failure: object, *_: object) -> None:
        """A variable's checksum is compared when its end is reached."""
        with decoding(path, "a valid MATLAB file"):
            for parser in inflated:
                if parser.last_read is not None and not failure:
                    parser.last_read.seek(1 << 62)

    files.push(verify)
    return Contents(variables)


class _Element(NamedTuple):
    type: int
    size: int
    start: int
    next: int


class _Parser:
    """Imaginary parts have a stream of their own, so that both streams only ever go forwards."""

    def __init__(self, order: str, stream: Stream, imaginary: Stream) -> None:
        self.order, self.stream, self.imaginary = order, stream, imaginary
        self.last_read: Stream | None = None

    def element(self, stream: Stream, at: int) -> _Element:
        stream.seek(at)
        (kind,) = struct.unpack(f"{self.order}I", stream.read(4))
        if kind >> 16:  # Up to four bytes of data share eight with their tag.
            return _Element(kind & 0xFFFF, kind >> 16, at + 4, at + 8)
        (size,) = struct.unpack(f"{self.order}I", stream.read(4))
        return _Element(kind, size, at + 8, at + 8 + size + -size % 8)

    def matrix(self, at: int) -> tuple[str, Variables]:
        """Return a matrix's name, and its arrays by what follows that name: nothing or ``.x``."""
        if (element := self.element(self.stream, at)).type != _MATRIX:
            raise ValueError(f"an element of type {element.type} stands for a variable")
        return self._contents(element)

    def _contents(self, matrix: _Element) -> tuple[str, Variables]:
        if not matrix.size:
            return "", {"": held(np.empty(0))}
        (flags, *_), at = self._integers(matrix.start)
        kind = flags & 0xFF
        shape, at = ((), at) if kind == _OPAQUE else self._integers(at)
        name, at = self._bytes(at)
        if kind in _CLASSES:
            members: Variables = {"": self._numbers(at, shape, flags)}
        elif kind in (_CELL, _STRUCT):
            members = self._members(at, shape, kind)
        else:
            members = {"": _OTHERS.get(kind, matlab.OBJECT)}
        return name.decode("latin-1"), members

    def _members(self, at: int, shape: tuple[int, ...], kind: int) -> Variables:
        suffixes = [""]
        if kind == _STRUCT:
            (width,), at = self._integers(at)
            names, at = self._bytes(at)
            padded = (names[start : start + width] for start in range(0, len(names), width or 1))
            suffixes = ["." + name.partition(b"\0")[0].decode("latin-1") for name in padded]
        count = math.prod(shape) if suffixes else 0
        found: dict[str, list[Stored | str]] = {}
        for _ in range(count):
            for suffix in suffixes:
                element = self.element(self.stream, at)
                for inner, value in self._contents(element)[1].items():
                    found.setdefault(suffix + inner, []).append(value)
                at = element.next
        return {
            name: matlab.cells([*items, *["absent"] * (len(items) < count)], shape)
            for name, items in found.items()
        }

    def _numbers(self, at: int, shape: tuple[int, ...], flags: int) -> Stored:
        def part(stream: Stream, element: _Element) -> Stored:
            stored_as = np.dtype(self.order + _TYPES[element.type])
            if element.size != math.prod(shape) * stored_as.itemsize:
                raise ValueError("an array's length does not fit its shape")
            return raw(stream, element.start, shape[::-1], stored_as)

        @functools.cache
        def imaginary() -> Stored:
            return part(self.imaginary, self.element(self.imaginary, first.next))

        def fetch(region: Region) -> np.ndarray:
            values = part(self.stream, first).fetch(region).astype(dtype, copy=False)
            self.last_read = self.imaginary if flags & _IS_COMPLEX else self.stream
            if flags & _IS_COMPLEX:
                values.imag = imaginary().fetch(region)
            return values

        first, dtype = self.element(self.stream, at), np.dtype(_CLASSES[flags & 0xFF])
        if flags & _IS_COMPLEX:
            dtype = np.result_type(dtype, np.complex64)
        return lazy(shape[::-1], dtype, fetch).transposed()

    def _bytes(self, at: int) -> tuple[bytes, int]:
        element = self.element(self.stream, at)
        if element.size > 1 << 24:
            raise ValueError("a name or a shape is megabytes long")
        return self.stream.read(element.size), element.next

    def _integers(self, at: int) -> tuple[tuple[int, ...], int]:
        data, at = self._bytes(at)
        return struct.unpack(f"{self.order}{len(data) // 4}i", data), at


class _Inflated:
    """The bytes of a compressed element. A step backwards starts again from its first."""

    def __init__(self, file: IO[bytes], element: _Element) -> None:
        self._file, self._element = file, element
        self._rewind()

    def _rewind(self) -> None:
        self._inflater, self._taken, self._position = zlib.decompressobj(), 0, 0

    def seek(self, position: int) -> int:
        if position < self._position:
            self._rewind()
        while self._position < position and self.read(min(position - self._position, 1 << 20)):
            pass
        return self._position

    def read(self, size: int) -> bytes:
        parts, end = [], self._position + size
        while self._position < end and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail):
                self._file.seek(self._element.start + self._taken)
                packed = self._file.read(min(_CHUNK_BYTES, self._element.size - self._taken))
                self._taken += len(packed)
            parts.append(self._inflater.decompress(packed, end - self._position))
            if not packed and not parts[-1]:
                raise EOFError("a compressed variable has no end")
            self._position += len(parts[-1])
        return b"".join(parts)
