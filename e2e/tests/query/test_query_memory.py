"""A query spills what does not fit in memory, and cannot end the process that a container runs."""

import os
import signal
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from harness.process import eventually, first_result

ROWS = 150_000
# This leaves queries 256 MiB.
SMALL = {"memoryLimit": "1Gi", "size": "50%"}
SORT = f"SELECT n FROM {{}} ORDER BY wide OFFSET {ROWS - 1}"


@pytest.fixture
def wide(write):
    """The name of a subquery with 300 MB of distinct text."""
    for file in range(2):
        numbers = pa.array(range(file, ROWS, 2))
        write(
            f"t/{file}.parquet",
            {"n": numbers, "key": pc.utf8_lpad(numbers.cast(pa.string()), 8, "0")},
            row_group_size=2000,
        )
    return "(SELECT n, repeat(key, 250) AS wide FROM t)"


def spilled(scratch):
    return [path for path in (scratch / "datacache-spill").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("sql", "rows"),
    [
        (SORT, [(ROWS - 1,)]),
        ("SELECT count(*), sum(n) FROM (SELECT max(n) AS n FROM {} GROUP BY wide)", [(ROWS, sum(range(ROWS)))]),
        ("SELECT count(*), max(a.n - b.n) FROM {0} a JOIN {0} b USING (wide)", [(ROWS, 0)]),
    ],
    ids=["sort", "aggregate", "join"],
)
def test_what_does_not_fit_in_memory_spills(serve, wide, scratch, sql, rows):
    assert serve("t", queryCache=SMALL).refusal(sql.format(wide))[0] == 507
    assert serve("t", queryCache=SMALL, options=[f"--spill-dir={scratch}"]).rows(sql.format(wide)) == rows
    eventually(lambda: not spilled(scratch))


def test_spilling_has_a_limit_and_leaves_nothing_behind(serve, wide, scratch):
    (scratch / "datacache-spill").mkdir()
    (scratch / "datacache-spill/left-by-a-killed-process").touch()
    queries = serve("t", queryCache=SMALL | {"spillLimit": "1Mi"}, options=[f"--spill-dir={scratch}"])
    status, message = queries.refusal(SORT.format(wide))
    assert status == 507 and "spillLimit" in message
    eventually(lambda: not spilled(scratch))
    assert queries.rows("SELECT count(*) FROM t") == [(ROWS,)]


def test_a_supervisor_outlives_a_server_that_dies_or_outgrows_its_memory(serve, sales):
    queries = serve("sales", options=[f"--supervise={400 << 20}"])
    supervisor = queries.server.process

    def server():
        return int(Path(f"/proc/{supervisor.pid}/task/{supervisor.pid}/children").read_text())

    os.kill(server(), signal.SIGKILL)
    assert first_result(lambda: queries.rows("SELECT count(*) FROM sales")) == [(800,)]
    # This makes a text of 800 MB.
    with pytest.raises(ConnectionError):
        queries.post("SELECT length(string_agg(replace(repeat(note, 1000), note, repeat('x', 1000)), '')) FROM sales")
    assert first_result(lambda: queries.rows("SELECT count(*) FROM sales")) == [(800,)]
    last = server()
    assert "for want of memory" in queries.log.read_text() and supervisor.poll() is None
    assert queries.server.stop() == 0 and not Path(f"/proc/{last}").exists()
