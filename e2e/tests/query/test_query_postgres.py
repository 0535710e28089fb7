"""The PostgreSQL port, with psycopg and SQLAlchemy."""

import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import psycopg
import pyarrow as pa
import pytest
import sqlalchemy
from psycopg import errors

from harness.process import eventually
from harness.query import QueryServer

ENDLESS = "SELECT count(*) FROM sales a, sales b, sales c, sales d WHERE a.id + b.id + c.id + d.id = 7"
# Each column has its Arrow type, its name in PostgreSQL, and values.
KINDS = {
    "flag": (pa.bool_(), "boolean", [True, False]),
    "tiny": (pa.int8(), "smallint", [-128, 127]),
    "int": (pa.int32(), "integer", [-(2**31), 2**31 - 1]),
    "big": (pa.int64(), "bigint", [-(2**63), 2**63 - 1]),
    "unsigned": (pa.uint64(), "numeric", [0, 2**64 - 1]),
    "single": (pa.float32(), "real", [0.5, float("-inf")]),
    "double": (pa.float64(), "double precision", [100.0, -1e300, 0.1, 5e-324, float("inf")]),
    "money": (
        pa.decimal128(38, 6),
        "numeric",
        [Decimal(each) for each in ("0", "-0.000001", "10000", "0.5", "-1234.5678", "9" * 32 + ".999999")],
    ),
    "text": (pa.string(), "text", ["", "it's", "a''b\\", "żółć '); --", "NULL"]),
    "bytes": (pa.binary(), "bytea", [b"", b"\x00\xff\\"]),
    "day": (pa.date32(), "date", [date(1, 1, 1), date(1969, 12, 31), date(9999, 12, 31)]),
    "clock": (pa.time64("us"), "time without time zone", [time(0), time(23, 59, 59, 500)]),
    "local": (
        pa.timestamp("us"),
        "timestamp without time zone",
        [datetime(1, 1, 1), datetime(1969, 1, 2, 3, 4, 5, 60)],
    ),
    "instant": (pa.timestamp("ms", "UTC"), "timestamp with time zone", [datetime(2026, 12, 1, 0, 0, 1, 5000, UTC)]),
    "words": (pa.list_(pa.string()), "ARRAY", [[], ["a b", None, "NULL", '"\\', "", "{,}"]]),
    "numbers": (pa.list_(pa.int64()), "ARRAY", [[1, None, -3]]),
    "pair": (pa.struct({"a": pa.int32(), "b": pa.string()}), "json", [{"a": 1, "b": None}]),
}


@pytest.fixture
def kinds(write):
    """A table with every kind of column. Each has its values, and then nulls."""
    columns = {name: pa.array((values + [None] * 7)[:7], kind) for name, (kind, _, values) in KINDS.items()}
    write("kinds/0.parquet", {"n": range(7), **columns})


def connect(queries, client=None, **parameters):
    return psycopg.connect(**queries.postgres(client) | parameters, autocommit=True)


@pytest.mark.parametrize("binary", [False, True])
def test_each_kind_of_value_is_the_same_as_a_result_and_as_a_parameter(serve, kinds, binary):
    with connect(serve("kinds")) as connection:
        cursor, parameter = connection.cursor(binary=binary), "%b" if binary else "%t"
        for name, (_, pg_name, values) in KINDS.items():
            rows = cursor.execute(f'SELECT "{name}" FROM kinds ORDER BY n').fetchall()
            assert [value for (value,) in rows] == (values + [None] * 7)[:7], name
            for n, value in enumerate(values if pg_name not in ("ARRAY", "json") else []):
                assert cursor.execute(f'SELECT n FROM kinds WHERE "{name}" = {parameter}', [value]).fetchall() == [
                    (n,)
                ], (name, value)
                assert cursor.execute(f"SELECT {parameter}", [value]).fetchall() == [(value,)]
        for value in [timedelta(0), timedelta(days=-1, microseconds=5), timedelta(days=40, hours=3), Decimal("1E+3")]:
            assert cursor.execute(f"SELECT {parameter}", [value]).fetchall() == [(value,)]
        since = cursor.execute("SELECT local - TIMESTAMP '1969-01-01', now() FROM kinds WHERE n = 1").fetchone()
        assert since[0] == timedelta(days=1, hours=3, minutes=4, seconds=5, microseconds=60) and since[1].tzinfo
        for name, listed, found in [("n", [1, 5], 2), ("text", ["it's", "x,y", "NULL"], 2), ("n", [], 0)]:
            sql = f'SELECT count(*) FROM kinds WHERE "{name}" = ANY({parameter})'
            assert cursor.execute(sql, [listed]).fetchone() == (found,)
        assert cursor.execute("SELECT n FROM kinds ORDER BY n LIMIT %s OFFSET %s", [1, 2]).fetchall() == [(2,)]


def test_a_parameter_keeps_the_meaning_that_it_has_in_postgresql(serve, write):
    noon = datetime(2026, 1, 1, 12)
    midnight_nanos = int(datetime(2026, 1, 1, tzinfo=UTC).timestamp()) * 10**9
    columns = {
        "n": [1],
        "millis": pa.array([noon], pa.timestamp("ms")),
        "nanos": pa.array([midnight_nanos + 500], pa.timestamp("ns")),
        "instant": pa.array([noon], pa.timestamp("us", "UTC")),
        "day": [noon.date()],
        "price": pa.array([Decimal("10.00")], pa.decimal128(10, 2)),
    }
    write("t/0.parquet", columns)
    queries = serve("t")
    with connect(queries) as connection:
        for condition, value, holds in [
            ("millis < %s", noon + timedelta(microseconds=500), True),
            ("millis >= %s", noon + timedelta(microseconds=500), False),
            ("millis = %s", noon, True),
            ("millis = %s", noon + timedelta(microseconds=500), False),
            ("%s <= millis", noon + timedelta(microseconds=500), False),
            ("millis > %s", noon - timedelta(microseconds=500), True),
            ("millis BETWEEN %s AND '2027-01-01'", noon + timedelta(microseconds=500), False),
            ("nanos > %s", noon.date(), True),
            ("nanos > %s", datetime(2026, 1, 1), True),
            ("millis = %s", "2026-01-01 12:00:00+09", True),
            ("instant = %s", "2026-01-01 21:00:00+09", True),
            ("instant = %s", "2026-01-01 -12", True),
            ("day = %s", "2026-01-01 00:00:00+09", True),
            ("price > %s", "9.995", True),
            ("price = ANY(%s::numeric[])", "{9.995}", False),
            ("NOT (n = ANY(%s::int[]))", [2, None], False),
            ("n <> ALL(%s)", [], True),
        ]:
            found = connection.execute(f"SELECT count(*) FROM t WHERE {condition}", [value]).fetchone()
            assert found == (holds,), (condition, value)
        bigints = 1016
        optional = b"SELECT n FROM t WHERE $1 IS NULL OR n = ANY($1)"
        assert connection.pgconn.exec_params(optional, [None], [bigints]).ntuples == 1
        connection.pgconn.prepare(b"casts", b"SELECT $1::date, n = ANY($2::bigint[]) FROM t")
        assert [connection.pgconn.describe_prepared(b"casts").param_type(at) for at in (0, 1)] == [1082, bigints]
        assert connection.execute("SELECT count(*) = ANY('{}') FROM t WHERE n > 1").fetchall() == [(False,)]
        connection.execute("SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL")
    ranges = [f"SELECT sum(n) FROM t WHERE millis > TIMESTAMP '2025-0{month}-01 00:00:00.000001'" for month in (1, 2)]
    assert [queries.files(sql) for sql in ranges] == [(0, 1), (1, 0)]


def test_clients_that_stop_reading_hold_up_no_other(serve, write):
    write("t/0.parquet", {"n": range(30_000)})
    queries = serve("t")
    paused = [connect(queries) for _ in range(9)]
    for connection in paused:
        connection.pgconn.send_query(b"SELECT repeat(n::text, 200) FROM t")
    eventually(lambda: (queries.metric("running"), queries.metric("waiting")) == (0, 9))
    assert queries.rows("SELECT 1") == [(1,)]
    for connection in paused:
        connection.close()


def test_columns_have_postgresqls_names(serve, sales):
    with connect(serve("sales")) as connection:
        sql = 'SELECT count(*), count(id), shop, shop, 1, 1, max(day)::text, sum(id) AS "Sum" FROM public.sales'
        cursor = connection.execute(f'{sql} GROUP BY shop ORDER BY count(*), "Sum" DESC, 3')
        names = ["count", "count", "shop", "shop", "?column?", "?column?", "max", "Sum"]
        assert [column.name for column in cursor.description] == names
        assert cursor.fetchone() == (266, 266, 2, 2, 1, 1, "2026-12-04", 106267) and cursor.statusmessage == "SELECT 3"
        by_text = connection.execute("SELECT id::text FROM sales ORDER BY id LIMIT 3").fetchall()
        assert by_text == [("0",), ("1",), ("10",)]
        assert connection.execute("SELECT shop, count(*) FROM sales GROUP BY 1 ORDER BY count").fetchone() == (2, 266)
        assert connection.execute("SELECT CAST(16777217 AS float) / 2").fetchone() == (8388608.5,)


def test_parameters_share_the_cache_with_constants(serve, sales):
    queries, sql = serve("sales"), "SELECT sum(amount) FROM sales WHERE day >= {} AND note = {}"
    with connect(queries) as connection:
        for note, total in [("a", 1200), ("b", 1500)] * 4:
            assert connection.execute(sql.format("%s", "%s"), [date(2026, 12, 2), note]).fetchone() == (total,)
        assert queries.files(sql.format("'2026-12-03'", "'a'")) == (4, 0)
        window = "SELECT sum(amount) FROM sales WHERE day > now() - INTERVAL '100 years' AND note = 'a'"
        assert "8 files to read" in (plan := connection.execute(f"EXPLAIN {window}").fetchone()[1]), plan
        assert "6 of the 8" in plan
        connection.execute("SET datacache.cache = off")
        assert "datacache.cache is off" in connection.execute(f"EXPLAIN {window}").fetchone()[1]


def test_grants_hold_for_queries_and_the_catalog_and_follow_the_spec(serve, sales, prefix):
    queries = serve("sales", "shops", audit={"enabled": True})
    clerk = queries.agent.add_client("clerk", read=[f"s3://lake/{prefix}/shops/"])
    queries.reload()
    for wrong in (replace(clerk, secret="wrong"), replace(clerk, key="nobody"), replace(clerk, secret="")):
        with pytest.raises(psycopg.OperationalError, match="access key id and secret key|no password"):
            connect(queries, wrong)
    with connect(queries) as everything, connect(queries, clerk) as connection:
        for _ in range(3):
            assert everything.execute("SELECT count(*) FROM sales").fetchone() == (800,)
        with pytest.raises(errors.InsufficientPrivilege):
            connection.execute("SELECT count(*) FROM sales")
        for sql, names in [
            ("SELECT table_name FROM information_schema.tables", ["shops"]),
            ("SELECT relname FROM pg_class", ["shops"]),
            ("SELECT attname FROM pg_catalog.pg_attribute ORDER BY attnum", ["shop", "city"]),
            ("SELECT current_user", [clerk.key]),
        ]:
            assert [name for (name,) in connection.execute(sql)] == names
        queries.agent.spec["clients"].pop()
        queries.reload()
        with pytest.raises(psycopg.OperationalError, match="no longer valid"):
            connection.execute("SELECT count(*) FROM shops")
    eventually(lambda: '"sql":"SELECT count(*) FROM sales","status":403' in queries.log.read_text())
    assert '"status":401' in queries.log.read_text() and clerk.secret not in queries.log.read_text()


def test_errors_have_their_codes_and_leave_the_connection_usable(serve, sales):
    with connect(serve("sales")) as connection:
        for sql, error, position in [
            ("SELECT id\nFROM sales WHERE id > > 1", errors.SyntaxError, "33"),
            ("SELECT 'ż',\n nope FROM sales", errors.UndefinedColumn, "14"),
            ("SELECT * FROM absent", errors.UndefinedTable, "15"),
            ("SELECT nope(1)", errors.UndefinedFunction, "8"),
            ("DELETE FROM sales", errors.ReadOnlySqlTransaction, "1"),
            ("SELECT 1 / (id - id) FROM sales", errors.DivisionByZero, None),
            ("SELECT id * 9223372036854775807 FROM sales", errors.NumericValueOutOfRange, None),
            ("SET TIME ZONE 'Europe/Oslo'", errors.FeatureNotSupported, None),
            ("SET datacache.cash = off", errors.UndefinedObject, None),
            ("SET statement_timeout = soon", errors.InvalidParameterValue, None),
            ("SELECT 1" + " " * 300_000, errors.ProgramLimitExceeded, None),
            ("SELECT 1" + "+1" * 100_000, errors.SyntaxErrorOrAccessRuleViolation, None),
        ]:
            for prepare in (False, True):
                with pytest.raises(error) as raised:
                    connection.execute(sql, prepare=prepare)
                assert raised.value.diag.statement_position == position, sql
        with pytest.raises(errors.ProgramLimitExceeded):
            connection.execute("SELECT %(x)s, %(x)s, %(x)s", {"x": "x" * 100_000})
        with pytest.raises(errors.DivisionByZero), connection.pipeline():
            connection.execute("SELECT 1 / 0")
            connection.execute("SET application_name = skipped")
        assert connection.execute("SHOW application_name").fetchone() == ("",)
        cursor = connection.execute("SET TIME ZONE 'UTC'; SELECT 1; ; SHOW TIME ZONE")
        assert [cursor.nextset() and cursor.fetchall() for _ in range(2)] == [[(1,)], [("UTC",)]]
        with pytest.raises(psycopg.Error, match="1 MiB|closed|send"):
            connection.execute("SELECT 1" + " " * 2_000_000)


def test_transactions_have_the_status_that_drivers_expect(serve, sales):
    with psycopg.connect(**serve("sales").postgres()) as connection:
        connection.execute("SET LOCAL statement_timeout = '1min'")
        assert connection.info.transaction_status.name == "INTRANS"
        with pytest.raises(errors.UndefinedTable), connection.transaction():
            connection.execute("SELECT * FROM absent")
        assert connection.execute("SHOW statement_timeout").fetchone() == ("1min",)
        for error in (errors.UndefinedTable, errors.InFailedSqlTransaction):
            with pytest.raises(error):
                connection.execute("SELECT * FROM absent")
        connection.rollback()
        assert connection.execute("SHOW statement_timeout").fetchone() == ("0",)


def test_a_query_ends_when_it_is_cancelled_times_out_or_loses_its_client(serve, sales):
    queries = serve("sales", options=["--time-limit=30s"])
    with connect(queries) as connection, ThreadPoolExecutor() as pool:
        running = pool.submit(connection.execute, ENDLESS)
        eventually(lambda: queries.metric("running") == 1)
        with socket.create_connection(("127.0.0.1", queries.postgres_port)) as guess:
            guess.sendall(struct.pack("!IIII", 16, 80877102, connection.info.backend_pid, 0))
            assert guess.recv(1) == b"" and not running.done()
        connection.cancel_safe()
        assert isinstance(running.exception(), errors.QueryCanceled) and "user request" in str(running.exception())
        connection.execute("SET statement_timeout = 300")
        with pytest.raises(errors.QueryCanceled, match="300ms"):
            connection.execute(ENDLESS)
        connection.execute("RESET statement_timeout")
        connection.pgconn.send_query(ENDLESS.encode())
        eventually(lambda: queries.metric("running") == 1)
        connection.pgconn.finish()
    eventually(lambda: (queries.metric('requests_total{result="cancelled"}'), queries.metric("running")) == (2, 0))
    with connect(queries) as idle:
        assert queries.server.stop() == 0
        with pytest.raises(psycopg.OperationalError):
            idle.execute("SELECT 1")
    assert "cut off" not in queries.log.read_text()


def test_a_large_result_streams_and_one_that_breaks_off_is_an_error(serve, write):
    write("t/0.parquet", {"n": range(200_000)})
    with connect(serve("t")) as connection:
        assert connection.execute("SELECT n FROM t ORDER BY n").fetchall() == [(n,) for n in range(200_000)]
        with pytest.raises(errors.DivisionByZero):
            connection.execute("SELECT n, 1 / (n - 199999) FROM t")


def test_a_prepared_statement_is_refused_once_its_columns_have_other_types(serve, write):
    write("t/0.parquet", {"n": [1]})
    with connect(serve("t")) as connection:
        wire = connection.pgconn
        wire.prepare(b"s", b"SELECT n FROM t WHERE n >= $1")
        described = wire.describe_prepared(b"s")
        assert (described.param_type(0), described.ftype(0)) == (20, 20)
        assert wire.exec_prepared(b"s", [b"0"]).get_value(0, 0) == b"1"
        assert b"$1 is not a valid int8" in wire.exec_prepared(b"s", [b"0 OR true"]).error_message
        write("t/0.parquet", {"n": [1.5]})
        assert b"must not change result type" in wire.exec_prepared(b"s", [b"0"]).error_message
        refusals = [wire.prepare(b"s%d" % number, b"SELECT 1").error_message for number in range(1024)]
        assert not any(refusals[:-1]) and b"1024 prepared statements" in refusals[-1]


def test_with_a_certificate_it_takes_only_tls(new_agent, origin, authority, sales, prefix, scratch):
    agent = new_agent(origin, tables=[{"name": "sales", "location": f"s3://lake/{prefix}/sales"}])
    agent.use_tls(authority.issue("IP:127.0.0.1"), authority.certificate)
    with QueryServer(agent.start()) as queries:
        for way in ("postgres", "direct"):
            verified = {"sslmode": "verify-full", "sslrootcert": str(authority.certificate), "sslnegotiation": way}
            with connect(queries, **verified, require_auth="scram-sha-256") as connection:
                assert connection.execute("SELECT count(*) FROM sales").fetchone() == (800,)
        with pytest.raises(psycopg.OperationalError, match="connect with TLS"):
            connect(queries, sslmode="disable")


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_sqlalchemy_reflects_the_tables_and_queries_them(serve, sales, kinds, driver):
    queries = serve("sales", "kinds", "empty")
    engine = sqlalchemy.create_engine(f"postgresql+{driver}://", connect_args=queries.postgres())
    inspector = sqlalchemy.inspect(engine)
    assert "public" in inspector.get_schema_names() and inspector.get_view_names() == []
    assert sorted(inspector.get_table_names("public")) == ["empty", "kinds", "sales"]
    assert inspector.has_table("sales") and not inspector.has_table("absent")
    types = {column["name"]: column["type"] for column in inspector.get_columns("kinds")}
    assert list(types) == ["n", *KINDS] and str(types["money"]) == "NUMERIC(38, 6)" and types["instant"].timezone
    assert not any(isinstance(each, sqlalchemy.types.NullType) for each in types.values())
    table = sqlalchemy.Table("sales", sqlalchemy.MetaData(), autoload_with=engine, schema="public")
    total = sqlalchemy.func.sum(table.c.amount)
    query = sqlalchemy.select(table.c.shop, total).where(table.c.day == date(2026, 12, 1), table.c.note.in_(["a"]))
    with engine.connect() as connection:
        assert connection.execute(query.group_by(table.c.shop).order_by(table.c.shop).limit(1)).all() == [(0, 136)]
    engine.dispose()


def test_dashboards_find_tables_and_columns_in_the_information_schema(serve, kinds):
    in_path = """quote_ident(table_schema) IN (
        SELECT trim(path[n])
        FROM generate_series(1, array_upper(string_to_array(current_setting('search_path'), ','), 1)) n,
            string_to_array(current_setting('search_path'), ',') path)"""
    with connect(serve("kinds", "My-Table")) as connection:
        assert connection.execute("SELECT current_setting('server_version_num')::int / 100").fetchone() == (1400,)
        tables = (
            f"SELECT CASE WHEN {in_path} THEN quote_ident(table_name) END FROM information_schema.tables ORDER BY 1"
        )
        assert connection.execute(tables).fetchall() == [('"My-Table"',), ("kinds",)]
        columns = "SELECT column_name, data_type FROM information_schema.columns WHERE ordinal_position > 1"
        assert dict(connection.execute(columns).fetchall()) == {name: kind[1] for name, kind in KINDS.items()}
        assert connection.execute("SELECT count(*), max(tgname) FROM pg_trigger").fetchall() == [(0, None)]
