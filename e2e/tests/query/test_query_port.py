"""Who gets in, what is refused, the limits, and the forms of a result."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.client import IncompleteRead

import pytest

from harness.agent import TOKEN
from harness.process import eventually, first_result
from harness.query import QueryServer, basic

ENDLESS = "SELECT count(*) FROM sales a, sales b, sales c, sales d WHERE a.id + b.id + c.id + d.id = 7"


def test_grants_apply_to_cached_results(serve, sales, prefix):
    queries, total = serve("sales", "shops"), "SELECT sum(amount) FROM sales"
    clerk = queries.agent.add_client("clerk", read=[f"s3://lake/{prefix}/sales/"])
    queries.reload()
    assert queries.files(total) == (0, 8) and queries.as_client(clerk).files(total) == (8, 0)
    assert queries.as_client(clerk).refusal("SELECT count(*) FROM sales JOIN shops USING (shop)")[0] == 403
    assert "shops" not in queries.as_client(clerk).refusal("SELECT 1 FROM absent")[1]
    asked = {"x_datacache_query": queries.ask(total)["profile"]["id"]}
    assert [client.get("/?datacache-profile=", **asked).status for client in (clerk, queries.agent.s3)] == [403, 200]

    queries.agent.spec["clients"][-1]["read"] = [f"s3://lake/{prefix}/sales/day=2026-12-01/"]
    queries.reload()
    assert queries.as_client(clerk).refusal(total)[0] == queries.as_client(clerk).refusal(f"EXPLAIN {total}")[0] == 403
    assert queries.as_client(replace(clerk, secret="wrong")).refusal(total)[0] == 401
    assert queries.post(total, Authorization=f"Bearer {TOKEN}").status == 401
    for method, route in [("GET", "stat"), ("PUT", "invalidate_all")]:
        assert queries.endpoint.send(method, f"/api/query_cache/{route}", basic(queries.endpoint)).status == 401
    assert clerk.secret not in queries.log.read_text()


def test_an_error_has_its_position_and_only_bounded_reads_of_the_tables_are_run(serve, sales, origin, prefix, scratch):
    origin.put(f"/lake/{prefix}/junk/a.csv", b"not,parquet\n")
    queries = serve("sales", "junk", "empty", "lost:Iceberg", "none:Delta")
    for sql, position in [
        ("SELECT id\nFROM sales\nWHERE id > > 1", (3, 12)),
        ("SELECT id,\n  nope FROM sales", (2, 3)),
        ("SELECT id FROM\n absent", (2, 2)),
        ("SELECT nope(id) FROM sales", (1, 8)),
        ("SELECT id FROM", (1, 15)),
    ]:
        answer = queries.post(sql)
        assert (answer.status, tuple(json.loads(answer.body)["position"].values())) == (400, position), answer.body

    doubling = "".join(f", t{n + 1} AS (SELECT id FROM t{n} UNION ALL SELECT id FROM t{n})" for n in range(20))
    for sql, words in [
        ("CREATE TABLE x AS SELECT 1", "only SELECT"),
        ("SELECT 1 AS a INTO x", "only SELECT"),
        ("INSERT INTO sales VALUES (1)", "only SELECT"),
        ("EXPLAIN ANALYZE DELETE FROM sales", "only SELECT"),
        (f"COPY sales TO '{scratch}/out.csv'", "only SELECT"),
        ("SET datafusion.execution.batch_size = 1", "only SELECT"),
        ("SELECT 1; SELECT 2", "exactly one"),
        ("", "exactly one"),
        (f"SELECT * FROM '{queries.agent.config}'", "not one of spec.tables"),
        (f"SELECT * FROM 's3://lake/{prefix}/shops/0.parquet'", "not one of spec.tables"),
        (f"SELECT * FROM read_parquet('s3://lake/{prefix}/shops/0.parquet')", "not one of spec.tables"),
        ("SELECT * FROM information_schema.df_settings", "not one of spec.tables"),
        ("SELECT * FROM other.sales", "not one of spec.tables"),
        ("SELECT " + "(" * 10_000 + "1" + ")" * 10_000, "50 deep"),
        ("SELECT 1" + "+1" * 100_000, "256 deep"),
        ("SELECT 1" + " UNION SELECT 1" * 15_000, "128 tables"),
        (f"WITH t0 AS (SELECT id FROM sales){doubling} SELECT * FROM t20", "128 tables"),
        ("SELECT NULL::int" + "[]" * 120_000, "500 square brackets"),
        ("SELECT sum(id) FROM sales PREWHERE id < 3", "not supported"),
        ("SELECT shop FROM sales GROUP BY shop WITH ROLLUP", "not supported"),
        ("SELECT count(*) FROM sales TABLESAMPLE BERNOULLI (1)", "not supported"),
        ("SELECT repeat('x', 2000000000)", "up to 1000"),
        ("SELECT array_repeat(array_repeat(id, 1000), 1000) FROM sales", "up to 1000"),
        ("SELECT array_resize([1], id) FROM sales", "up to 1000"),
        ("SELECT range(0, 2000000000)", "up to 1000"),
        ("SELECT generate_series(1, id) FROM sales", "up to 1000"),
        (b"SELECT '\xff'", "UTF-8"),
    ]:
        status, message = queries.refusal(sql)
        assert status == 400 and words in message, (sql[:80], message)
    assert queries.refusal("SELECT 1" + " " * 300_000)[0] == 413 and not (scratch / "out.csv").exists()
    assert (queries.post("SELECT 1", "?cash=false").status, queries.post("SELECT 1", accept="text/html").status) == (
        400,
        406,
    )
    for table, words in [
        ("junk", "a.csv as Parquet"),
        ("empty", "no Parquet file"),
        ("lost", "no metadata"),
        ("none", "Delta table"),
    ]:
        status, message = queries.refusal(f"SELECT count(*) FROM {table}")
        assert status == 422 and words in message, message
    queries.agent.stop()
    assert queries.refusal("SELECT count(*) FROM sales")[0] == 502


def test_results_come_as_json_csv_or_arrow_and_one_that_breaks_off_never_looks_whole(serve, write):
    write("t/0.parquet", {"n": range(400_000)})
    queries = serve("t")
    sql = """SELECT 'a,"b"' AS "x,y", 12345678901234567890.12 AS d,
        'NaN'::DOUBLE AS f, NULL AS z, DATE '2026-12-21' AS t"""
    answer = queries.ask(sql)
    assert answer["columns"] == ["x,y", "d", "f", "z", "t"]
    assert list(map(str, answer["rows"][0])) == ['a,"b"', "12345678901234567890.12", "NaN", "None", "2026-12-21"]
    assert (
        queries.post(sql, accept="*/*;q=0.1, text/csv").body
        == b'"x,y",d,f,z,t\n"a,""b""",12345678901234567890.12,NaN,,2026-12-21\n'
    )
    nothing = "SELECT n FROM t WHERE n < 0"
    assert (queries.ask(nothing)["rows"], queries.rows(nothing), queries.post(nothing, accept="text/csv").body) == (
        [],
        [],
        b"n\n",
    )

    everything = queries.post("SELECT n FROM t ORDER BY n", x_datacache_query="mine")
    assert (everything.headers["transfer-encoding"], everything.headers["x-datacache-query"]) == ("chunked", "mine")
    assert (
        json.loads(everything.body)["rows"] == [[n] for n in range(400_000)]
        and len(queries.rows("SELECT * FROM t")) == 400_000
    )
    write("t/0.parquet", {"n": range(1_500_000)}, row_group_size=1_500_000)
    with pytest.raises(IncompleteRead):
        queries.post("SELECT n, 1 / (n - 1499999) FROM t", accept="text/csv")


def test_a_query_ends_at_the_time_limit_or_when_its_client_hangs_up(serve, sales):
    assert serve("sales", options=["--time-limit=1s"]).refusal(ENDLESS)[0] == 504
    queries = serve("sales")
    connection = queries.endpoint.connect()
    connection.request("POST", "/api/query", ENDLESS, basic(queries.endpoint))
    eventually(lambda: queries.metric("scanned_rows_total") >= 4 * 800 or not queries.server.is_idle())
    assert queries.rows("SELECT 1") == [(1,)]
    connection.sock.shutdown(socket.SHUT_RDWR)
    eventually(lambda: (queries.metric('requests_total{result="cancelled"}'), queries.metric("running")) == (1, 0))
    assert queries.admin("GET", "stat")["usage"] == 0
    eventually(queries.server.is_idle)


def test_queries_take_turns_and_too_many_are_refused(serve, sales, proxy):
    queries, released = serve("sales", endpoint=proxy.endpoint), threading.Event()
    proxy.rule = lambda exchange: released.wait(100) and exchange.forward()
    with ThreadPoolExecutor(264) as pool:
        try:
            answers = [pool.submit(queries.rows, "SELECT count(*) FROM sales") for _ in range(264)]
            eventually(lambda: (queries.metric("running"), queries.metric("waiting")) == (8, 256))
            assert queries.refusal("SELECT 1")[0] == 429
        finally:
            released.set()
        assert all(answer.result() == [(800,)] for answer in answers)


def test_a_query_that_needs_too_much_memory_fails_alone(serve, sales):
    queries = serve("sales", queryCache={"memoryLimit": "256Mi", "size": "50%"})
    status, message = queries.refusal(
        "SELECT count(DISTINCT (a.id * 1000 + b.id) * 1000 + c.id) FROM sales a, sales b, sales c"
    )
    assert status == 507 and "memoryLimit" in message
    assert first_result(lambda: queries.rows("SELECT count(*) FROM sales")) == [(800,)]


def test_it_serves_tls_and_reads_through_it(new_agent, origin, authority, sales, prefix):
    agent = new_agent(origin, tables=[{"name": "my-sales.v2", "location": f"s3://lake/{prefix}/sales"}])
    agent.use_tls(authority.issue("IP:127.0.0.1"), authority.certificate)
    with QueryServer(agent.start()) as queries:
        assert queries.endpoint.url.startswith("https:") and queries.rows('SELECT count(*) FROM "my-sales.v2"') == [
            (800,)
        ]
