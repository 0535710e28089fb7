"""A repeated query gets its whole answer again, for as long as its tables and grants are the same."""

import hashlib

from harness.query import parquet

WHOLE = ["used for the whole query: no table has changed since it ran"]
TOTAL = "SELECT sum(amount) FROM sales JOIN shops USING (shop) WHERE city = 'Lima'"


def settle(queries, sql):
    """Runs a query until its answer is kept, and returns that."""
    answers = [queries.ask(sql) for _ in range(3)]
    assert answers[-1]["profile"]["queryCache"] == WHOLE and answers[0]["rows"] == answers[-1]["rows"]
    return answers[-1]["rows"]


def test_an_answer_is_repeated_until_a_table_or_a_grant_changes(serve, sales, write, prefix):
    queries = serve("sales", "shops")
    assert settle(queries, TOTAL) == [[1200]] and queries.files(TOTAL) == (8, 0)
    assert queries.ask(TOTAL, cache=False)["profile"]["scan"]["files"] == 9
    clerk = queries.agent.add_client("clerk", read=[f"s3://lake/{prefix}/sales/"])
    queries.reload()
    assert queries.as_client(clerk).refusal(TOTAL)[0] == 403
    write("sales/day%3D2026-12-05/8.parquet", {"shop": [1], "amount": [3]})
    assert settle(queries, TOTAL) == [[1203]]
    write("shops/0.parquet", {"shop": [1], "city": ["Oslo"]})
    assert settle(queries, TOTAL) == [[None]]
    assert settle(queries, "SELECT count(*) FROM shops LEFT JOIN sales USING (shop)") == [[268]]


def test_only_what_the_tables_decide_is_repeated(serve, sales):
    queries = serve("sales")
    for value in ("now()", "random()", "uuid()", "(SELECT now())"):
        answers = [queries.ask(f"SELECT count(*), {value} FROM sales") for _ in range(4)]
        assert len({str(answer["rows"]) for answer in answers}) == 4
    quoted = ["a" + "'" * count + "b" for count in (2, 4)]
    assert [settle(queries, f"SELECT max('{text}') FROM sales") for text in quoted] == [[["a'b"]], [["a''b"]]]


def test_with_kept_listings_a_repeat_asks_once_for_a_table_of_any_size(serve, origin, prefix):
    file, sql = parquet({"n": [1]}), "SELECT sum(n) FROM t"
    for number in range(1100):
        origin.put(f"/lake/{prefix}/t/{number:04}.parquet", file)
    queries = serve("t", consistency={"listingStaleness": "1h", "maxStaleness": "1h"}, audit={"enabled": True})
    assert settle(queries, sql) == [[1100]]
    agent = queries.agent
    assert queries.ask(sql)["rows"] == [[1100]] and agent.metric('requests_total{operation="list",status="3xx"}') >= 3
    agent.s3.put(f"/lake/{prefix}/t/last.parquet", file)
    assert queries.files(sql) == (1100, 1) and settle(queries, sql) == [[1101]]
    origin.request("DELETE", f"/lake/{prefix}/t/last.parquet")
    assert queries.rows(sql) == [(1101,)]
    queries.reload(consistency={"listingStaleness": "1ms"})
    assert queries.rows(sql) == [(1100,)]


def test_array_map_and_hash_functions_are_cached_like_any_other(serve, write):
    write("t/0.parquet", {"tags": [["a", "b"], ["b"], []], "at": [{"x": 1}, {"x": 2}, {"x": 4}]})
    queries = serve("t")
    sql = """SELECT sum(at['x']), sum(cardinality(tags)), max(md5(tags[1])), max(encode(sha256(tags[2]), 'hex')),
        sum(map_extract(MAP {'a': 10}, tags[1])[1]), max(array_length(range(3))) FROM t WHERE array_has(tags, 'b')"""
    hashes = hashlib.md5(b"b").hexdigest(), hashlib.sha256(b"b").hexdigest()
    assert [queries.files(sql) for _ in range(2)] == [(0, 1), (1, 0)] and queries.rows(sql) == [(3, 3, *hashes, 10, 3)]
    assert queries.rows("SELECT tag, count(*) FROM (SELECT unnest(tags) AS tag FROM t) GROUP BY 1 ORDER BY 1") == [
        ("a", 1),
        ("b", 2),
    ]
