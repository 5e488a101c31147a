"""The unpacked size that a Parquet file declares, which Polars neither shows nor limits.

The footer is a struct in Thrift's compact protocol, and only two of its fields are needed.
"""

import io
from typing import Any

_ROW_GROUPS, _TOTAL_BYTE_SIZE = 4, 2
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)


def declared_size(data: bytes) -> int:
    """The bytes in the file `data` once its pages are unpacked. `ValueError` if it is damaged."""
    length = int.from_bytes(data[-8:-4], "little")
    try:
        footer = _value(io.BytesIO(data[-8 - length : -8]), _STRUCT)
        return sum(group[_TOTAL_BYTE_SIZE] for group in footer[_ROW_GROUPS])
    except (LookupError, TypeError, RecursionError, OverflowError):
        raise ValueError("damaged footer") from None


def _varint(stream: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number


def _value(stream: io.BytesIO, kind: int) -> Any:
    if kind in (_I16, _I32, _I64):
        zigzag = _varint(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind in (_LIST, _SET):
        count, inner = divmod(stream.read(1)[0], 16)
        return [_value(stream, inner) for _ in range(_varint(stream) if count == 15 else count)]
    if kind == _STRUCT:
        fields, number = {}, 0
        while head := stream.read(1)[0]:
            step, inner = divmod(head, 16)
            number = number + step if step else _value(stream, _I16)
            # A field's truth is in its type, and takes no byte of its own.
            fields[number] = inner == _TRUE if inner in (_TRUE, _FALSE) else _value(stream, inner)
        return fields
    if kind == _BINARY:
        return stream.read(_varint(stream))
    size = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind]
    return stream.read(size)[size - 1]
