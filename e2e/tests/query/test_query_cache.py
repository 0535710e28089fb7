"""What the query cache shares, and what it must not."""

import json
from datetime import UTC, datetime, timedelta

import pyarrow
import pytest

from harness.process import eventually
from harness.query import parquet, stage_files

BY_SHOP = "SELECT shop, note, sum(amount), count(*) FROM sales WHERE amount > 2 AND note <> 'c' GROUP BY shop, note"
STAR = "SELECT city, sum(amount) FROM sales JOIN shops ON sales.shop = shops.shop GROUP BY city ORDER BY city"


def test_a_rewording_shares_every_file_and_a_real_difference_none(serve, sales):
    queries = serve("sales", "shops")
    for first, *rewordings in [
        (
            BY_SHOP,
            "select COUNT(*) n, s.NOTE, SUM(Amount) AS x, Shop from SALES s "
            "where 'c' != note and 1 + 1 < amount group by 2, 4",
            "SELECT sum(a), count(*), b, c "
            "FROM (SELECT amount a, note b, shop c FROM sales WHERE note <> 'c') WHERE a > 2 GROUP BY b, c",
            f"{BY_SHOP} HAVING count(*) > 1 ORDER BY 3 DESC LIMIT 2",
            f"SELECT max(s), min(n) FROM ({BY_SHOP}) AS t(shop, note, s, n)",
        ),
        (STAR, "SELECT sum(f.amount), d.city FROM shops d, sales f WHERE d.shop = f.shop GROUP BY 2"),
        ("SELECT DISTINCT shop, note FROM sales", "SELECT note, shop FROM sales GROUP BY note, shop"),
        ("SELECT count(DISTINCT amount) FROM sales", "SELECT DISTINCT amount FROM sales"),
        ("SELECT avg(id), median(id), stddev(id) FROM sales", "SELECT stddev(id), avg(id), median(id) FROM sales"),
        (
            "SELECT shop, max(id) FROM sales GROUP BY ROLLUP (shop)",
            "SELECT max(id) m FROM sales s GROUP BY ROLLUP (shop)",
        ),
    ]:
        assert queries.files(first)[0] == 0, first
        for sql in rewordings:
            assert queries.files(sql) == (8, 0), sql
            assert sorted(queries.rows(sql), key=str) == sorted(queries.rows(sql, cache=False), key=str), sql

    at = "to_timestamp_seconds(id * 3600)"
    for value, condition in [
        *(
            (value, "true")
            for value in ("amount", "id", "amount + 1", "amount + 2", "amount + 1.0", "1 - amount", "amount - 1")
        ),
        *((f"CAST(amount / 4.0 AS {kind})", "true") for kind in ("INT", "DOUBLE", "DECIMAL(9, 1)", "DECIMAL(9, 2)")),
        *(
            (f"extract(hour FROM {at} AT TIME ZONE 'UTC' AT TIME ZONE '{zone}')", "true")
            for zone in ("+01:00", "+02:00")
        ),
        *(
            ("amount", each)
            for each in ("shop = 1", "shop = 2", "shop > 1", "shop < 1", "note LIKE '%A'", "note ILIKE '%A'")
        ),
    ]:
        sql = f"SELECT sum({value}) FROM sales WHERE {condition}"
        assert queries.files(sql) == (0, 8) and queries.rows(sql) == queries.rows(sql, cache=False), sql


def test_overlapping_ranges_share_the_files_inside_both_and_an_append_reads_only_itself(
    serve, sales, write, origin, prefix
):
    queries, total = serve("sales"), "SELECT sum(amount), count(*) FROM sales"
    assert queries.files(f"{total} WHERE day BETWEEN '2026-12-01' AND '2026-12-02'") == (0, 4)
    assert queries.files(f"{total} WHERE extract(day FROM day) IN (2, 3)") == (2, 2)
    assert queries.files(f"{total} WHERE id >= 150 AND id < 720") == (4, 3)
    assert queries.files(f"{total} WHERE id >= 150 AND id < 730") == (6, 1)
    assert queries.rows(f"{total} WHERE id >= 150 AND id < 730") == [(58 * 45, 580)]
    assert queries.files(total) == (7, 1)

    write("sales/day%3D2026-12-05/8.parquet", {"amount": [1000], "added": [1]})
    assert (queries.files(total), queries.rows(total)) == ((8, 1), [(4600, 801)])
    write("sales/day%3D2026-12-05/8.parquet", {"amount": [2000], "added": [1]})
    assert (queries.files(total), queries.rows(total)) == ((8, 1), [(5600, 801)])
    origin.request("DELETE", f"/lake/{prefix}/sales/day%3D2026-12-01/0.parquet")
    assert (queries.files(total), queries.rows(total)) == ((8, 0), [(5150, 701)])
    write("sales/day%3D2026-12-06/9.parquet", {"id": [0.5]})
    assert "Float64" in queries.refusal(total)[1]


def test_a_moving_window_finds_the_files_inside_it_again(serve, write):
    today = datetime.now(UTC)
    for age in (2, 10, 50):
        at = today - timedelta(days=age)
        write(f"t/day%3D{at.date()}/0.parquet", {"at": [at], "n": [age]})
    queries = serve("t")
    for number, window in enumerate(["at > now() - INTERVAL '30 days'", "day > current_date - INTERVAL '30 days'"] * 2):
        sql = f"SELECT sum(n) FROM t WHERE {window}"
        assert (queries.files(sql), queries.rows(sql)) == ((2, 0) if number else (0, 2), [(12,)])


def test_a_changed_dimension_or_column_type_gives_fresh_answers(serve, sales, write):
    queries = serve("sales", "shops", "small")
    assert queries.rows(STAR) == queries.rows(STAR, cache=False)
    write("shops/0.parquet", {"shop": [0, 1, 2], "city": ["Rome"] * 3})
    assert (queries.files(STAR)[0], queries.rows(STAR)) == (0, [("Rome", 3600)])
    write("sales/day%3D2026-12-05/8.parquet", {"shop": [1], "amount": [5]})
    assert (queries.files(STAR), queries.rows(STAR)) == ((8, 2), [("Rome", 3605)])

    write("small/0.parquet", {"n": pyarrow.array([1], pyarrow.int32())})
    assert queries.rows("SELECT max(n) FROM small") == [(1,)]
    write("small/1.parquet", {"n": [1 << 40]})
    assert (queries.files("SELECT max(n) FROM small"), queries.rows("SELECT max(n) FROM small")) == (
        (0, 2),
        [(1 << 40,)],
    )


def test_a_file_that_is_replaced_during_a_query_starts_it_again(serve, write, proxy):
    write("t/0.parquet", {"n": [1] * 10})
    queries = serve("t", endpoint=proxy.endpoint)

    def replace_after_listing(exchange):
        listing = exchange.forward()
        write("t/0.parquet", {"n": [2] * 10})
        return listing

    proxy.once(replace_after_listing)
    assert queries.rows("SELECT sum(n) FROM t") == [(20,)]


def test_what_may_differ_between_runs_is_never_cached_and_still_runs(serve, sales):
    queries = serve("sales", "shops")
    for sql, why in [
        ("SELECT sum(random()) FROM sales", "random()"),
        ("SELECT count(*) FROM sales WHERE note IN (SELECT uuid() FROM shops)", "uuid()"),
        ("SELECT sum(id) FROM (SELECT id FROM sales LIMIT 5)", "other than filters"),
        ("SELECT count(id) FROM shops LEFT JOIN sales USING (shop)", "has a match"),
        ("SELECT first_value(id ORDER BY amount, id) FROM sales", "has an order"),
        ("SELECT id FROM sales LIMIT 1", "no aggregation"),
    ]:
        assert (
            why in queries.ask(sql)["profile"]["queryCache"][0]
            and why in dict(queries.rows(f"EXPLAIN {sql}"))["query_cache"]
        ), sql
    assert queries.metric("cache_populations_total") == 0
    assert "0 of the 8 files" in dict(queries.rows(f"EXPLAIN {BY_SHOP}"))["query_cache"]
    assert queries.admin("GET", "stat")["lookup_count"] == 0


def test_a_scan_that_is_cut_short_stores_nothing_partial(serve, write):
    for file in range(4):
        write(f"t/{file}.parquet", {"n": range(file * 30_000, file * 30_000 + 30_000)}, row_group_size=5000)
    write("few/0.parquet", {"n": [7, 8]})
    queries = serve("t", "few")
    assert len(queries.rows("SELECT DISTINCT n FROM t LIMIT 3")) == 3
    assert queries.rows("SELECT count(*) FROM (SELECT DISTINCT n FROM t)") == [(120_000,)]

    counts = "SELECT n % 1000 AS m, count(*) AS c FROM t GROUP BY 1"
    assert queries.rows(f"SELECT sum(c) FROM ({counts}) JOIN few ON m = few.n") == [(240,)]
    assert queries.rows(f"SELECT sum(c) FROM ({counts})") == [(120_000,)]

    failing = "SELECT sum(1 / (n - 59999)) FROM t"
    assert "Divide by zero" in queries.refusal(failing)[1] and "Divide by zero" in queries.refusal(failing)[1]


def test_the_limits_on_entries_and_on_the_cache_hold_and_change_while_it_runs(serve, sales, write):
    write("wide/0.parquet", {"n": range(100_000)})
    queries, each = (
        serve("sales", "wide", queryCache={"entryMaxRows": 50, "size": "4Mi"}),
        "SELECT DISTINCT id FROM sales",
    )
    answer = queries.ask(each)
    assert (len(answer["rows"]), stage_files(answer["profile"]), answer["profile"]["passthrough"]["rows"]) == (
        800,
        [0, 0, 8],
        800,
    )
    queries.reload(queryCache={"entryMaxRows": 100_000, "entryMaxBytes": 500})
    assert stage_files(queries.ask(each)["profile"]) == [0, 0, 8]
    queries.reload(queryCache={"entryMaxBytes": "4Mi"})
    assert [stage_files(queries.ask(each)["profile"]) for _ in range(2)] == [[0, 8, 0], [8, 0, 0]]
    stat = queries.admin("GET", "stat")
    assert (stat["lookup_count"], stat["hit_count"], stat["hit_ratio"]) == (32, 8, 0.25)
    assert stat["usage"] == stat["usage_ratio"] * stat["capacity"] == queries.metric("cache_used_bytes") > 0

    large = [f"SELECT count(DISTINCT n + {step}) FROM wide" for step in range(8)]
    assert [queries.files(sql)[0] for sql in [*large, large[-1], large[0]]] == [0] * 8 + [1, 0]
    assert 3 << 20 < queries.admin("GET", "stat")["usage"] <= 4 << 20
    assert queries.admin("PUT", "invalidate_all")["usage"] == 0 and queries.files(large[0]) == (0, 1)
    queries.reload(queryCache={"entryMaxRows": 0})
    assert stage_files(queries.ask(large[0])["profile"]) == [0, 0, 1]


def test_only_a_selective_scan_fills_the_block_cache(serve, sales):
    queries = serve("sales", "shops")

    def fills(sql, **headers):
        queries.admin("PUT", "invalidate_all")
        queries.agent.api("file_cache", op="clear")
        decision = dict(json.loads(queries.post(f"EXPLAIN {sql}", **headers).body)["rows"])["block_cache"]
        profile = json.loads(queries.post(sql, **headers).body)["profile"]
        queries.agent.settle()
        assert profile["agent"]["sources"] == queries.agent.api(f"profile/{profile['id']}")["sources"]
        assert profile["agent"]["sources"]["origin"]["bytes"] >= profile["scan"]["bytes"] > 0
        return queries.agent.metric("block_cache_blocks"), decision

    assert fills("SELECT sum(id) FROM sales") == (0, "not filled by sales: it scans all 4 partitions")
    assert fills("SELECT * FROM sales WHERE day = '2026-12-01'") == (0, "not filled by sales: it scans all 4 columns")
    assert fills("SELECT sum(id) FROM sales WHERE day = '2026-12-01'")[0] == 2
    assert fills("SELECT city FROM shops")[0] == 1
    assert fills("SELECT * FROM sales", x_datacache_populate="always") == (8, "filled by sales: populate is Always")


def test_footers_page_indexes_and_hot_columns_are_kept_in_memory(serve, write):
    rows = {"n": range(200_000), "text": [f"row {n}" for n in range(200_000)]}
    write("t/0.parquet", rows, write_page_index=True, data_page_size=8192, use_dictionary=False)
    queries = serve("t")

    def cost(sql, expected):
        before = queries.agent.metric('requests_total{operation="get",status="2xx"}')
        answer = queries.ask(sql, cache=False)
        assert answer["rows"] == [expected]
        return queries.agent.metric('requests_total{operation="get",status="2xx"}') - before, answer["profile"]["scan"]

    (first, scan), (second, _) = (cost("SELECT text FROM t WHERE n = 123456", ["row 123456"]) for _ in range(2))
    assert first > second == 2 and scan["rows"] < 5000 and scan["bytes"] < 100_000
    assert [cost("SELECT max(text) FROM t", ["row 99999"])[0] for _ in range(3)] == [1, 1, 0]
    eventually(
        lambda: 200_000 * 16 < queries.metric("page_cache_used_bytes") < queries.metric("page_cache_capacity_bytes")
    )


@pytest.mark.parametrize("options", [{}, {"use_deprecated_int96_timestamps": True}, {"write_statistics": False}])
def test_statistics_never_drop_a_row_or_share_a_wrong_result(serve, origin, prefix, options):
    columns = {
        "x": [1.0, float("nan"), None],
        "u": pyarrow.array([1, 2**64 - 1, 5], pyarrow.uint64()),
        "s": ["a", "é" * 300, None],
        "at": [datetime(2026, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC), None],
    }
    origin.put(f"/lake/{prefix}/t/a%20b%2Bc.parquet", parquet(columns, **options))
    queries = serve("t")
    for condition, count in [
        ("true", 3),
        ("x > 5", 1),
        ("x < 5", 1),
        ("u > 9", 1),
        ("s >= 'a'", 2),
        ("s > 'z'", 1),
        ("year > 0", 2),
    ]:
        sql = f"SELECT count(*) FROM t WHERE {condition.replace('year', 'extract(year FROM at)')}"
        assert queries.rows(sql) == [(count,)], sql
