from contextlib import ExitStack

import pytest

from harness.query import QueryServer, parquet


@pytest.fixture
def write(origin, prefix):
    """Writes a Parquet file straight to the origin."""

    def write(name, columns, **options):
        origin.put(f"/lake/{prefix}/{name}", parquet(columns, **options))

    return write


@pytest.fixture
def serve(new_agent, origin, prefix):
    """Starts an agent and a query server for tables of these names. A name may end in :Iceberg or :Delta."""
    with ExitStack() as stack:

        def start(*names, endpoint=origin, options=(), **spec):
            def table(name, _, kind):
                return {"name": name, "location": f"s3://lake/{prefix}/{name}/", "format": kind or "Parquet"}

            agent = new_agent(endpoint, tables=[table(*name.partition(":")) for name in names], **spec).start()
            return stack.enter_context(QueryServer(agent, *options))

        yield start


@pytest.fixture
def sales(write):
    """Four days, of two files each. `id` rises through them."""
    for file in range(8):
        ids = range(file * 100, file * 100 + 100)
        columns = {"id": ids, "shop": [n % 3 for n in ids], "amount": [n % 10 for n in ids], "note": ["a", "b"] * 50}
        write(f"sales/day%3D2026-12-0{file // 2 + 1}/{file}.parquet", columns)
    write("shops/0.parquet", {"shop": [0, 1, 2], "city": ["Oslo", "Lima", "Oslo"]})
