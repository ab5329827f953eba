"""The bytes of a model file: signature, version, JSON header, arrays, checksum.

Nothing is compressed and no two arrays share bytes, so a file cannot declare more than it holds.
"""

import hashlib
import json
import math
import struct
from typing import Any, BinaryIO

import numpy as np

from mixedtrees.errors import ModelFileError
from mixedtrees.storage.contents import DTYPES, Contents, DamageError, require, typed

FORMAT_VERSION = 2
# As in PNG, the odd bytes show up a transfer that took the file for text.
SIGNATURE = b"\x89mixedtrees\r\n\x1a\n\0"
MAX_HEADER_BYTES = 2**30

_VERSION_AND_LENGTH = struct.Struct("<QQ")
_CHECKSUM_BYTES = 32
_MOST_AXES = 3
_LONGEST_AXIS = 2**31


def pack(contents: Contents) -> list[bytes | memoryview]:
    """The file, in pieces to be written end to end."""
    table = [
        {"name": name, "dtype": values.dtype.name, "shape": list(values.shape)}
        for name, values in contents.arrays.items()
    ]
    header = _strict_json({**contents.fields, "arrays": table})
    require(len(header) <= MAX_HEADER_BYTES, "its names and labels take more than 1 GiB")
    pieces: list[bytes | memoryview] = [
        SIGNATURE,
        _VERSION_AND_LENGTH.pack(FORMAT_VERSION, len(header)),
        header,
        *(values.reshape(-1).view(np.uint8).data for values in contents.arrays.values()),
    ]
    checksum = hashlib.sha256()
    for piece in pieces:
        checksum.update(piece)
    return [*pieces, checksum.digest()]


def unpack(file: BinaryIO) -> Contents:
    """The fields and arrays of a file, with nothing yet checked of what they mean."""
    body = _verified_body(file)
    version, length = _VERSION_AND_LENGTH.unpack_from(body)
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"It has format {version}, but this mixedtrees reads up to {FORMAT_VERSION}. "
            "Upgrade mixedtrees."
        )
    require(version > 0, "its format version is zero")
    body = body[_VERSION_AND_LENGTH.size :]
    require(length <= min(len(body), MAX_HEADER_BYTES), "its header's length is out of range")
    fields = _parsed(body[:length])
    arrays = _arrays(typed(fields, "arrays", list), body[length:])
    del fields["arrays"]
    return Contents(fields, arrays, version)


def _verified_body(file: BinaryIO) -> memoryview:
    """What lies between the signature and the checksum."""
    start = file.read(len(SIGNATURE))
    require(start, "it is empty")
    if not SIGNATURE.startswith(start):
        hint = " It looks like a pickle, which load() never opens." if start[0] == 0x80 else ""
        raise ModelFileError(f"It is not a model file written by save().{hint}")
    rest = memoryview(file.read())
    require(len(rest) >= _VERSION_AND_LENGTH.size + _CHECKSUM_BYTES, "it is cut short")
    body, checksum = rest[:-_CHECKSUM_BYTES], hashlib.sha256(start)
    checksum.update(body)
    intact = checksum.digest() == rest[-_CHECKSUM_BYTES:]
    require(intact, "its checksum does not match, so it was cut short or altered")
    return body


def _strict_json(fields: Any) -> bytes:
    try:
        text = json.dumps(fields, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        return text.encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise DamageError(f"its header is not strict JSON ({error})") from None


def _parsed(header: memoryview) -> Any:
    try:
        fields = json.loads(str(header, "utf-8"))
    except (ValueError, RecursionError) as error:
        raise DamageError(f"its header is not JSON ({error})") from None
    # Python's parser lets NaN, 1e999 and half a surrogate pair through.
    _strict_json(fields)
    return fields


def _arrays(table: list[Any], data: memoryview) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    start = 0
    for entry in table:
        name, shape = typed(entry, "name", str), typed(entry, "shape", list)
        label = f"the array {name[:80]!r}"
        require(name not in arrays, f"{label} is listed twice")
        require(typed(entry, "dtype", str) in DTYPES, f"{label} has an unknown type")
        require(_is_possible(shape), f"{label} has an impossible shape")
        dtype = np.dtype(DTYPES[entry["dtype"]])
        stop = start + math.prod(shape) * dtype.itemsize
        require(stop <= len(data), f"{label} runs past the end of the file")
        arrays[name] = np.frombuffer(data[start:stop], dtype).reshape(shape)
        start = stop
    require(start == len(data), "it has bytes that belong to no array")
    return arrays


def _is_possible(shape: list[Any]) -> bool:
    if len(shape) > _MOST_AXES or not all(type(n) is int and 0 <= n < _LONGEST_AXIS for n in shape):
        return False
    # NumPy refuses even an empty array whose other axes overflow.
    return math.prod(n or 1 for n in shape) < 2**56
