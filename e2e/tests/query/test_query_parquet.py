"""A query reads the Parquet files that pyarrow reads, with the known faults of old writers."""

import gzip
import math
import struct
from datetime import date, datetime, time
from decimal import Decimal
from uuid import UUID

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import footers
from harness.query import ARROW, parquet

# These are values of Parquet's enums ConvertedType, FieldRepetitionType and CompressionCodec.
MAP, MAP_KEY_VALUE, LIST, ENUM, DECIMAL, BSON = 1, 2, 3, 4, 5, 20
REPEATED = 2
GZIP, LZ4 = 2, 5


def numbered(**columns):
    """Puts the column `id` before the others, to give the rows an order."""
    count = len(next(iter(columns.values())))
    return pa.table({"id": pa.array(range(count), pa.int64()), **columns})


def mixed(count=300):
    """A table with a column of each physical type but INT96, and with nulls in each."""

    def column(make, kind=None):
        return pa.array([None if n % 7 == 3 else make(n) for n in range(count)], kind)

    return numbered(
        flag=column(lambda n: n % 5 < 2, pa.bool_()),
        small=column(lambda n: n % 50 - 25, pa.int32()),
        large=column(lambda n: (-1) ** n * (2**63 - 1 - n), pa.int64()),
        single=column(lambda n: n / 8, pa.float32()),
        double=column(lambda n: -n / 3, pa.float64()),
        text=column(lambda n: "ü" * (n % 11) + str(n % 13), pa.string()),
        fixed=column(lambda n: n.to_bytes(3), pa.binary(3)),
        price=column(lambda n: Decimal(n - 100) / 100, pa.decimal128(20, 2)),
        items=column(lambda n: [n, None, -n][: n % 4], pa.list_(pa.int64())),
    )


def values(column):
    """Python has no type for nanoseconds, and NaN is not equal to itself, so those become text."""
    if getattr(column.type, "unit", None) == "ns":
        column = column.cast(pa.string())
    return [repr(value) if isinstance(value, float) else value for value in column.to_pylist()]


@pytest.fixture
def agrees(serve, origin, prefix):
    """Serves a file as the table `t`, checks that its rows are those that pyarrow reads, and returns the server."""

    def check(data, **options):
        expected = pq.ParquetFile(pa.BufferReader(data), arrow_extensions_enabled=False, **options).read()
        origin.put(f"/lake/{prefix}/t/0.parquet", data)
        queries = serve("t")
        # The third read takes its columns from the page cache.
        for _ in range(3):
            answer = queries.post("SELECT * FROM t ORDER BY id", accept=ARROW)
            assert answer.status == 200, answer.body
            found = pa.ipc.open_stream(answer.body).read_all()
            assert found.column_names == expected.column_names
            for name in expected.column_names:
                assert values(found[name]) == values(expected[name]), name
        assert count(queries, "true") == len(expected)
        return queries

    return check


def count(queries, condition):
    """Counts the rows that pass, which are the same with the cache off, cold and warm."""
    sql = f"SELECT count(*) FROM t WHERE {condition}"
    off, cold, warm = (queries.rows(sql, cache) for cache in (False, True, True))
    assert off == cold == warm, sql
    return off[0][0]


def cases(names, **by_id):
    return pytest.mark.parametrize(names, by_id.values(), ids=by_id.keys())


def encoded(encoding, *columns):
    return {"use_dictionary": False, "column_encoding": dict.fromkeys(columns, encoding)}


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4_raw", "zstd"])
def test_each_codec_is_read_in_both_kinds_of_page(agrees, codec, version):
    table = mixed().append_column("absent", pa.nulls(300, pa.int32()))
    agrees(parquet(table, compression=codec, data_page_version=version, row_group_size=200, max_rows_per_page=64))


def hadoop_lz4(page):
    block = pa.compress(page, "lz4_raw", asbytes=True)
    return len(page).to_bytes(4) + len(block).to_bytes(4) + block


@cases(
    ("codec", "compress"),
    lz4_of_hadoop=(LZ4, hadoop_lz4),
    lz4_of_hadoop_in_two_frames=(LZ4, lambda page: hadoop_lz4(page[:9]) + hadoop_lz4(page[9:])),
    lz4_of_old_parquet_cpp=(LZ4, lambda page: pa.compress(page, "lz4_raw", asbytes=True)),
    gzip_in_two_members=(GZIP, lambda page: gzip.compress(page[:9]) + gzip.compress(page[9:])),
)
def test_the_framings_of_other_writers_are_read(agrees, codec, compress):
    agrees(footers.recompressed(parquet(mixed(), compression="none", use_dictionary=False), codec, compress))


@cases(
    "options",
    plain={"use_dictionary": False},
    plain_dictionary={"version": "1.0"},
    dictionary_that_overflows={"dictionary_pagesize_limit": 256, "write_batch_size": 50},
    delta_binary_packed=encoded("DELTA_BINARY_PACKED", "id", "small", "large", "items.list.element"),
    delta_length_byte_array=encoded("DELTA_LENGTH_BYTE_ARRAY", "text"),
    delta_byte_array=encoded("DELTA_BYTE_ARRAY", "text", "fixed", "price"),
    byte_stream_split=encoded("BYTE_STREAM_SPLIT", "small", "large", "single", "double", "fixed", "price"),
    rle_booleans=encoded("RLE", "flag"),
    checksums={"write_page_checksum": True},
    bloom_filters={"bloom_filter_options": {"id": {"ndv": 100}, "text": {"ndv": 100}}},
    no_statistics={"write_statistics": False},
)
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_each_encoding_is_read_whole_and_by_page(agrees, version, options):
    layout = {"data_page_version": version, "write_page_index": True, "max_rows_per_page": 1000}
    table = mixed(8300)
    assert_finds_row(agrees(parquet(table, **layout, **options)), table, 5555)


def assert_finds_row(queries, table, number):
    """In a large row group with a page index, this skips pages, and rows within a page."""
    # The page cache would otherwise hold the whole columns.
    queries.admin("PUT", "invalidate_all")
    assert queries.rows(f"SELECT * FROM t WHERE id = {number}") == [tuple(table.to_pylist()[number].values())]


@pytest.mark.parametrize("version", ["V1", "V2"])
def test_duckdbs_files_are_read(agrees, scratch, version):
    columns = """
        n AS id, n::UTINYINT AS tiny, n / 7 AS ratio, 'text ' || n AS text, md5(n::TEXT)::UUID AS uuid,
        json_object('n', n) AS json, (['a', 'b'])[n % 3]::ENUM('a', 'b') AS choice, n::DECIMAL(4, 1) AS short,
        -n::DECIMAL(38, 9) AS long, TIME '01:02:03.456789' AS time, TIMETZ '01:02:03+00' AS zoned,
        [[n], NULL, []] AS lists, MAP {n: {'a': n}} AS map
    """
    rows = f"SELECT {columns} FROM range(200) r(n)"
    duckdb.connect().execute(f"COPY ({rows}) TO '{scratch}/0.parquet' (PARQUET_VERSION {version})")
    agrees((scratch / "0.parquet").read_bytes())


def ends(kind, low, high):
    return pa.array([low, None, high], kind)


def decimals(precision):
    most = Decimal(f"{'9' * precision}e-2")
    return ends((pa.decimal128 if precision <= 38 else pa.decimal256)(precision, 2), most.copy_negate(), most)


UNSIGNED = {f"u{bits}": ends(f"uint{bits}", 1, 2**bits - 1) for bits in (8, 16, 32, 64)}
SIGNED = {f"i{bits}": ends(f"int{bits}", -(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)}
TEXTS = ["a", None, "ü, and more than twelve bytes"]
LISTS = [[1, None], None, []]
FAR = ends(pa.timestamp("us"), datetime(1, 1, 1), datetime(9999, 12, 31, 23, 59, 59, 999_999))


@cases(
    ("columns", "options", "conditions"),
    unsigned=(UNSIGNED, {}, ["u8 > 200", "u16 < 2", "u32 > 4000000000", "u64 = 18446744073709551615", "u64 < 2"]),
    unsigned_of_format_1=(UNSIGNED, {"version": "1.0"}, ["u32 > 4000000000", "u64 > 1"]),
    signed=(SIGNED, {}, ["i8 < 0", "i16 > 200", "i32 < -70000", "i64 > 0"]),
    float16=({"x": ends(pa.float16(), -0.5, 65504.0)}, {}, ["x < 0", "x > 60000"]),
    null=({"x": pa.nulls(3), "items": pa.array([[None], [], None])}, {}, ["x IS NULL AND items IS NULL"]),
    dictionary=({"x": pa.array(TEXTS).dictionary_encode()}, {}, ["x = 'a'", "x > 'z'"]),
    large=(
        {
            "x": pa.array(TEXTS, pa.large_string()),
            "bytes": pa.array(TEXTS, pa.large_binary()),
            "items": pa.array(LISTS, pa.large_list(pa.int8())),
        },
        {},
        ["x > 'z'"],
    ),
    views=(
        {
            "x": pa.array(TEXTS, pa.string_view()),
            "bytes": pa.array(TEXTS, pa.binary_view()),
            "items": pa.array(LISTS, pa.list_view(pa.int8())),
        },
        {},
        ["x > 'z'"],
    ),
    fixed_size_list=({"x": pa.array([[1, 2], [3, None]], pa.list_(pa.int8(), 2))}, {}, ["id = 1"]),
    fixed_decimals=({f"d{n}": decimals(n) for n in (3, 9, 18, 38)}, {}, ["d3 < 0", "d9 > 0", "d18 < 0", "d38 > 0"]),
    integer_decimals=({f"d{n}": decimals(n) for n in (9, 18)}, {"store_decimal_as_integer": True}, ["d9<0", "d18>0"]),
    wide_decimals=({f"d{n}": decimals(n) for n in (39, 76)}, {}, ["d39 < 0", "d76 > 0"]),
    dates=(
        {"x": ends(pa.date32(), date.min, date.max), "y": ends(pa.date64(), date.min, date.max)},
        {},
        ["x < DATE '0001-01-02'"],
    ),
    times=(
        {
            "ms": ends(pa.time32("ms"), time.min, time(23, 59, 59, 999_000)),
            "us": ends(pa.time64("us"), time.min, time.max),
            "ns": ends(pa.time64("ns"), 1, 86_400 * 10**9 - 1),
        },
        {},
        ["ms > '12:00:00'", "us < '12:00:00'", "ns = TIME '00:00:00.000000001'"],
    ),
    nanoseconds=({"x": ends(pa.timestamp("ns"), 1 - 2**63, 2**63 - 1)}, {}, ["x > TIMESTAMP '2262-01-01 00:00:00'"]),
    far_timestamps=({"x": FAR}, {}, ["x > TIMESTAMP '2026-01-01 00:00:00'", "x > DATE '2026-01-01'", "x > now()"]),
    zones=({"x": ends(pa.timestamp("ms", "Asia/Tokyo"), -1, 1)}, {}, ["x < TIMESTAMP '1970-01-01 00:00:00'"]),
    uuid_and_json=(
        {"x": ends(pa.uuid(), UUID(int=1).bytes, b"\xff" * 16), "json": ends(pa.json_(), "[]", '{"a": 1}')},
        {"store_schema": False},
        ["json = '[]'", f"x = X'{'ff' * 16}'"],
    ),
    nested=(
        {"x": pa.array([[("k", [{"a": 1}, None])], None, []], pa.map_(pa.string(), pa.list_(pa.struct({"a": "i1"}))))},
        {"use_compliant_nested_type": False},
        ["x IS NULL"],
    ),
)
def test_each_type_is_read_and_filtered(agrees, columns, options, conditions):
    """Each of the conditions is true for one row."""
    table = numbered(**columns)
    queries = agrees(parquet(table, **options))
    assert len(queries.ask("SELECT * FROM t")["rows"]) == len(table), "JSON holds every type"
    for condition in conditions:
        assert count(queries, condition) == 1, condition


def test_a_duration_is_the_integer_that_parquet_holds(serve, write):
    write("t/0.parquet", numbered(x=ends(pa.duration("ms"), -1, 1500)))
    assert serve("t").rows("SELECT x FROM t ORDER BY id") == [(-1,), (None,), (1500,)]


def test_int96_holds_years_that_nanoseconds_cannot(agrees):
    data = parquet(numbered(x=FAR), use_deprecated_int96_timestamps=True, store_schema=False)
    agrees(data, coerce_int96_timestamp_unit="us")


def annotated(column, annotation):
    body, footer = footers.split(parquet(numbered(x=column), store_schema=False, write_statistics=False))
    footer[footers.SCHEMA][-1] |= annotation
    return footers.join(body, footer)


@cases(
    "annotation",
    enum={footers.CONVERTED_TYPE: ENUM},
    bson={footers.CONVERTED_TYPE: BSON},
    decimal={footers.CONVERTED_TYPE: DECIMAL, footers.PRECISION: 9, footers.SCALE: 2},
    wide_decimal={footers.CONVERTED_TYPE: DECIMAL, footers.PRECISION: 50, footers.SCALE: 2},
    unknown={footers.LOGICAL_TYPE: {(999, footers.LOGICAL_TYPE[1]): {}}},
)
def test_annotated_byte_arrays_are_read(agrees, annotation):
    agrees(annotated([b"a", None, b"\xff\x01", b"\x00\x80\x00"], annotation))


def test_types_that_have_only_the_old_annotations_are_read(agrees):
    times = {"day": ends(pa.date32(), -1, 1), "at": ends(pa.timestamp("ms", "UTC"), -1, 1)}
    body, footer = footers.split(parquet(numbered(**UNSIGNED, **times, text=TEXTS, d=decimals(9)), store_schema=False))
    for element in footer[footers.SCHEMA]:
        element.pop(footers.LOGICAL_TYPE, None)
    agrees(footers.join(body, footer))


def required(kind, name="element"):
    return pa.field(name, kind, nullable=False)


def group(name, children, repetition=1, converted=None):
    """An element of a file's schema, which is optional unless `repetition` says otherwise."""
    element = {footers.NAME: name.encode(), footers.NUM_CHILDREN: children, footers.REPETITION: repetition}
    return element | ({} if converted is None else {footers.CONVERTED_TYPE: converted})


def leaf(name, repetition):
    """An element of a file's schema for a column of INT32."""
    return {footers.TYPE: 1, footers.NAME: name.encode(), footers.REPETITION: repetition}


INTEGERS = pa.list_(required(pa.int32()))
SINGLES = pa.list_(required(pa.struct([required(pa.int32(), "a")])))
PAIRS = pa.list_(required(pa.struct([required(pa.int32(), "a"), pa.field("b", pa.int32())])))
A_LIST = group("x", 1, converted=LIST)
A_MAP = group("x", 1, converted=MAP)
PAIR_ROWS = [[(1, 2), (3, None)], None, []]
SINGLE_ROWS = [[(1,), (2,)], None, []]
KEY_AND_VALUE = [leaf("key", 0), leaf("value", 1)]


@cases(
    ("field", "rows", "elements"),
    two_levels=(pa.field("x", INTEGERS), [[1, 2], None, []], [A_LIST, leaf("array", REPEATED)]),
    two_levels_twice=(
        pa.field("x", pa.list_(required(INTEGERS))),
        [[[1, 2], [], [3]], None, []],
        [A_LIST, group("array", 1, REPEATED, LIST), leaf("array", REPEATED)],
    ),
    structs_of_avro=(pa.field("x", SINGLES), SINGLE_ROWS, [A_LIST, group("array", 1, REPEATED), leaf("a", 0)]),
    structs_of_thrift=(pa.field("x", SINGLES), SINGLE_ROWS, [A_LIST, group("x_tuple", 1, REPEATED), leaf("a", 0)]),
    structs_of_two_fields=(pa.field("x", PAIRS), PAIR_ROWS, [A_LIST, group("element", 2, REPEATED), *KEY_AND_VALUE]),
    bag_of_hive=(
        pa.field("x", pa.list_(pa.int32())),
        LISTS,
        [A_LIST, group("bag", 1, REPEATED), leaf("array_element", 1)],
    ),
    bare_repeated_value=(required(INTEGERS, "x"), [[1, 2], []], [leaf("x", REPEATED)]),
    bare_repeated_group=(required(PAIRS, "x"), PAIR_ROWS[::2], [group("x", 2, REPEATED), *KEY_AND_VALUE]),
    map_of_hive=(pa.field("x", PAIRS), PAIR_ROWS, [A_MAP, group("map", 2, REPEATED, MAP_KEY_VALUE), *KEY_AND_VALUE]),
    map_annotated_as_its_pair=(
        pa.field("x", PAIRS),
        PAIR_ROWS,
        [group("x", 1, converted=MAP_KEY_VALUE), group("map", 2, REPEATED), *KEY_AND_VALUE],
    ),
    map_with_other_names=(
        pa.field("x", PAIRS),
        PAIR_ROWS,
        [A_MAP, group("m", 2, REPEATED), leaf("k", 0), leaf("v", 1)],
    ),
    map_without_values=(pa.field("x", SINGLES), SINGLE_ROWS, [A_MAP, group("key_value", 1, REPEATED), leaf("key", 0)]),
)
def test_legacy_lists_and_maps_are_read(agrees, field, rows, elements):
    """The pages of `field` have the levels that the legacy `elements` call for, so only the footer changes."""
    table = pa.table([range(len(rows)), rows], schema=pa.schema([("id", pa.int64()), field]))
    body, footer = footers.split(parquet(table, store_schema=False))
    footer[footers.SCHEMA][2:] = elements
    groups = [element[footers.NAME] for element in elements if footers.NUM_CHILDREN in element]
    for chunk, element in zip(footers.chunks(footer)[1:], elements[len(groups) :], strict=True):
        chunk[footers.PATH_IN_SCHEMA] = [*groups, element[footers.NAME]]
    agrees(footers.join(body, footer))


@cases("sizes", no_row_group=[], one_empty_group=[0], empty_groups_among_others=[0, 5, 0, 0, 4, 0])
@pytest.mark.parametrize("use_dictionary", [False, True])
def test_empty_files_and_row_groups_are_read(agrees, sizes, use_dictionary):
    table, file = mixed(9), pa.BufferOutputStream()
    with pq.ParquetWriter(file, table.schema, use_dictionary=use_dictionary) as writer:
        for index, size in enumerate(sizes):
            writer.write_table(table.slice(sum(sizes[:index]), size))
    queries = agrees(bytes(file.getvalue()))
    assert count(queries, "id >= 0") == sum(sizes)


def old_statistics(low, high):
    return {footers.OLD_MIN: low, footers.OLD_MAX: high, footers.NULL_COUNT: 0}


def new_statistics(low, high):
    return {footers.MIN_VALUE: low, footers.MAX_VALUE: high, footers.NULL_COUNT: 0}


def doubles(*numbers):
    return [struct.pack("<d", number) for number in numbers]


WITH_NAN = [1.0, math.nan, 3.0]


@cases(
    ("column", "statistics", "counts"),
    nan_as_both=(WITH_NAN, new_statistics(*doubles(math.nan, math.nan)), {"x < 2": 1, "x = 3": 1}),
    nan_as_maximum=(WITH_NAN, old_statistics(*doubles(1, math.nan)), {"x < 2": 1, "x = 3": 1}),
    nan_left_out=(WITH_NAN, new_statistics(*doubles(1, 3)), {"x > 5": 1, "x <= 3": 2}),
    signed_text=(["a", "z", "ü"], old_statistics("ü".encode(), b"z"), {"x = 'a'": 1, "x > 'z'": 1}),
    signed_text_in_order=(["aü", "az", "b"], old_statistics("aü".encode(), b"b"), {"x = 'az'": 1, "x >= 'aü'": 2}),
    signed_unsigned=(
        pa.array([1, 2**32 - 1], pa.uint32()),
        old_statistics(b"\xff" * 4, b"\1\0\0\0"),
        {"x = 1": 1, "x > 1": 1},
    ),
    signed_decimal=(
        pa.array(map(Decimal, ["1.28", "0.01", "2.56"]), pa.decimal128(4, 2)),
        old_statistics(b"\0\x80", b"\1\0"),
        {"x < 1": 1, "x > 1": 2},
    ),
    text_cut_in_a_character=(["aü", "bü"], new_statistics(b"a\xc3", b"b\xc4"), {"x = 'aü'": 1, "x = 'bü'": 1}),
    no_null_count=([1, None], {footers.MIN_VALUE: b"\1" + bytes(7), footers.MAX_VALUE: b"\1" + bytes(7)}, {"x = 1": 1}),
    unknown_null_count=([1, None], {footers.NULL_COUNT: -1}, {"x IS NULL": 1, "x = 1": 1}),
)
def test_faulty_statistics_change_no_answer(agrees, column, statistics, counts):
    body, footer = footers.split(parquet(numbered(x=column), store_schema=False))
    footers.chunks(footer)[1][footers.STATISTICS] = statistics
    if footers.MIN_VALUE not in statistics:
        footer[footers.CREATED_BY] = b"parquet-mr version 1.6.0 (build 0)"
        del footer[footers.COLUMN_ORDERS]
    queries = agrees(footers.join(body, footer))
    assert {condition: count(queries, condition) for condition in counts} == counts


def with_dictionaries(footer):
    return [chunk for chunk in footers.chunks(footer) if footers.DICTIONARY_PAGE_OFFSET in chunk]


@cases("dictionary_offset", absent=None, zero=0, the_same="same")
@pytest.mark.parametrize("write_page_index", [False, True])
def test_the_first_data_page_may_be_said_to_be_the_dictionary(agrees, dictionary_offset, write_page_index):
    table = mixed(8300)
    body, footer = footers.split(parquet(table, write_page_index=write_page_index, max_rows_per_page=1000))
    for chunk in with_dictionaries(footer):
        start = chunk[footers.DATA_PAGE_OFFSET] = chunk.pop(footers.DICTIONARY_PAGE_OFFSET)
        if dictionary_offset is not None:
            chunk[footers.DICTIONARY_PAGE_OFFSET] = start if dictionary_offset == "same" else dictionary_offset
    assert_finds_row(agrees(footers.join(body, footer)), table, 5555)


@pytest.mark.parametrize("claimed", [0, 7, 200, 1000])
def test_the_row_groups_say_how_many_rows_a_file_has(agrees, claimed):
    body, footer = footers.split(parquet(mixed(), row_group_size=200))
    assert count(agrees(footers.join(body, footer | {footers.NUM_ROWS: claimed})), "true") == 300


def test_a_file_need_not_name_its_writer(agrees):
    body, footer = footers.split(parquet(mixed()))
    del footer[footers.CREATED_BY]
    assert count(agrees(footers.join(body, footer)), "price < 0") == 86


@pytest.mark.parametrize("writer", [b"parquet-mr", b"parquet-mr version 1.2.8 (build 0)"])
def test_a_chunks_size_may_leave_out_the_header_of_its_dictionary(agrees, writer):
    """Before version 1.2.9, parquet-mr wrote such sizes (PARQUET-816)."""
    body, footer = footers.split(parquet(mixed(), version="1.0"))
    footer[footers.CREATED_BY] = writer
    for chunk in with_dictionaries(footer):
        start = chunk[footers.DATA_PAGE_OFFSET] = chunk.pop(footers.DICTIONARY_PAGE_OFFSET)
        chunk[footers.TOTAL_COMPRESSED_SIZE] -= footers.decode(body, start)[1] - start
    agrees(footers.join(body, footer))


@cases("column", in_a_struct=pa.StructArray.from_arrays([FAR], ["at"]), in_a_list=pa.ListArray.from_arrays([0, 3], FAR))
def test_a_nested_int96_holds_years_that_nanoseconds_cannot(agrees, column):
    data = parquet(numbered(x=column), use_deprecated_int96_timestamps=True, store_schema=False)
    agrees(data, coerce_int96_timestamp_unit="us")


def test_json_holds_a_map_whose_keys_are_not_text(agrees):
    queries = agrees(parquet(numbered(x=pa.array([[(1, 2)]], pa.map_(pa.int32(), pa.int32())))))
    assert queries.ask("SELECT x FROM t")["rows"] == [[{"1": 2}]]


@cases(
    ("column", "condition"),
    far_literal=(FAR, "x > TIMESTAMP '9999-01-01 00:00:00'"),
    far_timestamp_and_far_date=(FAR, "x < DATE '1500-01-01'"),
    far_date_and_now=(ends(pa.date32(), date.min, date.max), "x > now()"),
    far_date_and_timestamp=(ends(pa.date32(), date.min, date.max), "x > TIMESTAMP '2026-01-01 00:00:00'"),
    milliseconds_and_time=(ends(pa.time32("ms"), time.min, time(23)), "x > TIME '12:00:00'"),
    microseconds_and_time=(ends(pa.time64("us"), time.min, time(23)), "x > TIME '12:00:00'"),
    float16_and_fraction=(ends(pa.float16(), -0.5, 2.0), "x = -0.5"),
)
def test_a_column_is_compared_with_a_constant_of_a_related_type(agrees, column, condition):
    assert count(agrees(parquet(numbered(x=column))), condition) == 1
