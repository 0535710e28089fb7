"""Rewrites a Parquet file's footer and pages, to make the files that other writers leave.

A Thrift struct is a dict here. Its keys hold a field's number and type, and for a list the type of its items.
"""

import io
from collections.abc import Callable
from typing import Any

from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TFileObjectTransport

Struct = dict[tuple[int, ...], Any]

# These are fields of FileMetaData.
SCHEMA = (2, TType.LIST, TType.STRUCT)
NUM_ROWS = (3, TType.I64)
ROW_GROUPS = (4, TType.LIST, TType.STRUCT)
CREATED_BY = (6, TType.STRING)
COLUMN_ORDERS = (7, TType.LIST, TType.STRUCT)
# These are fields of SchemaElement.
TYPE = (1, TType.I32)
REPETITION = (3, TType.I32)
NAME = (4, TType.STRING)
NUM_CHILDREN = (5, TType.I32)
CONVERTED_TYPE = (6, TType.I32)
SCALE = (7, TType.I32)
PRECISION = (8, TType.I32)
LOGICAL_TYPE = (10, TType.STRUCT)
# These lead from a RowGroup to its ColumnMetaData, and are fields of that.
COLUMNS = (1, TType.LIST, TType.STRUCT)
META_DATA = (3, TType.STRUCT)
PATH_IN_SCHEMA = (3, TType.LIST, TType.STRING)
CODEC = (4, TType.I32)
TOTAL_COMPRESSED_SIZE = (7, TType.I64)
DATA_PAGE_OFFSET = (9, TType.I64)
DICTIONARY_PAGE_OFFSET = (11, TType.I64)
STATISTICS = (12, TType.STRUCT)
# These are fields of Statistics.
OLD_MAX = (1, TType.STRING)
OLD_MIN = (2, TType.STRING)
NULL_COUNT = (3, TType.I64)
MAX_VALUE = (5, TType.STRING)
MIN_VALUE = (6, TType.STRING)
# This is a field of PageHeader.
COMPRESSED_PAGE_SIZE = (3, TType.I32)

_SCALARS = {
    TType.BOOL: "Bool",
    TType.BYTE: "Byte",
    TType.I16: "I16",
    TType.I32: "I32",
    TType.I64: "I64",
    TType.STRING: "Binary",
}


def _read(protocol: Any, kind: int) -> Any:
    if kind != TType.STRUCT:
        return getattr(protocol, f"read{_SCALARS[kind]}")()
    struct: Struct = {}
    protocol.readStructBegin()
    while True:
        _, kind, number = protocol.readFieldBegin()
        if kind == TType.STOP:
            protocol.readStructEnd()
            return struct
        if kind == TType.LIST:
            item_kind, count = protocol.readListBegin()
            struct[number, kind, item_kind] = [_read(protocol, item_kind) for _ in range(count)]
            protocol.readListEnd()
        else:
            struct[number, kind] = _read(protocol, kind)
        protocol.readFieldEnd()


def _write(protocol: Any, kind: int, value: Any) -> None:
    if kind != TType.STRUCT:
        getattr(protocol, f"write{_SCALARS[kind]}")(value)
        return
    protocol.writeStructBegin("")
    for key, field in sorted(value.items()):
        protocol.writeFieldBegin("", key[1], key[0])
        if key[1] == TType.LIST:
            protocol.writeListBegin(key[2], len(field))
            for item in field:
                _write(protocol, key[2], item)
            protocol.writeListEnd()
        else:
            _write(protocol, key[1], field)
        protocol.writeFieldEnd()
    protocol.writeFieldStop()
    protocol.writeStructEnd()


def decode(data: bytes, start: int) -> tuple[Struct, int]:
    """Returns the struct that begins at `start`, and the offset of its end."""
    file = io.BytesIO(data)
    file.seek(start)
    return _read(TCompactProtocol(TFileObjectTransport(file)), TType.STRUCT), file.tell()


def encode(struct: Struct) -> bytes:
    file = io.BytesIO()
    _write(TCompactProtocol(TFileObjectTransport(file)), TType.STRUCT, struct)
    return file.getvalue()


def split(data: bytes) -> tuple[bytes, Struct]:
    """Returns the bytes before a file's footer, and the footer."""
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    return data[:start], decode(data, start)[0]


def join(body: bytes, footer: Struct) -> bytes:
    encoded = encode(footer)
    return body + encoded + len(encoded).to_bytes(4, "little") + b"PAR1"


def chunks(footer: Struct) -> list[Struct]:
    """Returns the metadata of every column in every row group."""
    return [column[META_DATA] for group in footer[ROW_GROUPS] for column in group[COLUMNS]]


def recompressed(data: bytes, codec: int, compress: Callable[[bytes], bytes]) -> bytes:
    """Compresses each page of a file that has no compression and no dictionaries."""
    _, footer = split(data)
    body = b"PAR1"
    for chunk in chunks(footer):
        offset = chunk[DATA_PAGE_OFFSET]
        end = offset + chunk[TOTAL_COMPRESSED_SIZE]
        chunk[DATA_PAGE_OFFSET] = len(body)
        while offset < end:
            header, start = decode(data, offset)
            offset = start + header[COMPRESSED_PAGE_SIZE]
            page = compress(data[start:offset])
            body += encode(header | {COMPRESSED_PAGE_SIZE: len(page)}) + page
        chunk[CODEC] = codec
        chunk[TOTAL_COMPRESSED_SIZE] = len(body) - chunk[DATA_PAGE_OFFSET]
    return join(body, footer)
