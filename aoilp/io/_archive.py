"""A ZIP archive of JSON and NumPy arrays. In reading one, stated sizes are never trusted.

States, actions and parameters are encoded as JSON, or as text if JSON cannot restore them.
"""

import json
import math
import zipfile
from collections import namedtuple
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import memory, watch
from aoilp.mdp import label

# As Python objects, JSON takes many times its size.
_BYTES_PER_JSON_BYTE = 12
# Deflate cannot shrink anything further than 1032 to 1.
_GREATEST_RATIO = 1100
_BYTES_PER_STEP = 1 << 24
_HEADER_READERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


class Archive(Mapping[str, NDArray[Any]]):
    """Maps names to arrays, each read on demand. A damaged archive raises ValueError."""

    def __init__(self, file: zipfile.ZipFile, name: str) -> None:
        self._file, self._name = file, name

    def json(self, member: str) -> Any:
        size = self._size(member)
        memory.require(size * _BYTES_PER_JSON_BYTE, f"loading {self._name}", "use more memory")
        with self._file.open(member) as stream:
            return json.loads(stream.read(size + 1))

    def require_memory(self) -> None:
        size = sum(self._size(f"{name}.npy") for name in self)
        memory.require(size, f"loading {self._name}", "use more memory")

    def __getitem__(self, name: str) -> NDArray[Any]:
        member = f"{name}.npy"
        with self._file.open(member) as stream:
            shape, is_fortran, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)[0]](stream)
            size = math.prod(shape) * dtype.itemsize
            if dtype.kind not in "biuf" or size != self._size(member) - stream.tell():
                raise ValueError(f"{member} is not an array of numbers")
            raw = np.empty(size, dtype=np.uint8)
            for begin in range(0, size, _BYTES_PER_STEP):
                watch.checkpoint(f"Loading {name}")
                part = raw[begin : begin + _BYTES_PER_STEP]
                part[:] = np.frombuffer(stream.read(_BYTES_PER_STEP), np.uint8).reshape(part.shape)
        array = raw.view(dtype).reshape(shape, order="F" if is_fortran else "C")
        return array.astype(dtype.newbyteorder("="), order="C", copy=False)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __iter__(self) -> Iterator[str]:
        return (name[:-4] for name in self._file.namelist() if name.endswith(".npy"))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def _size(self, member: str) -> int:
        info = self._file.getinfo(member)
        is_known = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not is_known or info.file_size > _GREATEST_RATIO * (info.compress_size + 1):
            raise ValueError(f"{member} claims an impossible size")
        return info.file_size


def write_archive(
    file: Any, member: str, document: Any, arrays: Mapping[str, NDArray[Any]]
) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(member, json.dumps(document))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                contiguous = np.ascontiguousarray(array)
                header = np.lib.format.header_data_from_array_1_0(contiguous)
                np.lib.format.write_array_header_1_0(stream, header)
                raw = contiguous.reshape(-1).view(np.uint8)
                for begin in range(0, len(raw), _BYTES_PER_STEP):
                    watch.checkpoint(f"Saving {name}")
                    stream.write(raw[begin : begin + _BYTES_PER_STEP].data)


def checked_floats(array: NDArray[Any], size: int) -> NDArray[np.float64]:
    floats = array.astype(np.float64, copy=False).reshape(size)
    if not np.isfinite(floats).all():
        raise ValueError("a number is not finite")
    return floats


def checked_indices(array: NDArray[Any], size: int, end: int) -> NDArray[Any]:
    """Check that all indices are in [0, ``end``), because the compiled kernels do not."""
    if array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= min(end, 2**31):
        raise ValueError("an index is out of range")
    return array.astype(np.int32, copy=False).reshape(size)


def encode(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Enum) and isinstance(value, int | str):
        return value.value if label(value) == str(value.value) else label(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return {"list": [encode(part) for part in value]}
    if not isinstance(value, tuple):
        return label(value)
    parts = [encode(part) for part in value]
    if fields := getattr(value, "_fields", None):
        return {"fields": dict(zip(fields, parts, strict=True))}
    return parts


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(decode, stored))
    if not isinstance(stored, dict):
        return stored
    if "list" in stored:
        return [decode(part) for part in stored["list"]]
    return _record(tuple(stored["fields"]))(*map(decode, stored["fields"].values()))


@cache
def _record(fields: tuple[str, ...]) -> Any:
    return namedtuple("State", fields, rename=True)
