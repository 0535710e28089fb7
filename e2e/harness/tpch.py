"""TPC-H data, and DuckDB to query it."""

from importlib.metadata import files
from pathlib import Path
from typing import Any

import duckdb

from harness.process import CACHE, run
from harness.s3 import REGION, Endpoint

TABLES = ("customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier")


def generate(scale: float) -> Path:
    """A directory with a subdirectory of Parquet files for each table."""
    directory = CACHE / f"tpch-{scale}"
    if not directory.exists():
        partial = directory.with_name(f"{directory.name}.partial")
        run("tpchgen-cli", "parquet", "-s", str(scale), "--parts=4", f"--output-dir={partial}")
        partial.rename(directory)
    return directory


def upload(directory: Path, origin: Endpoint, bucket: str, prefix: str) -> str:
    for path in directory.rglob("*.parquet"):
        origin.boto.upload_file(str(path), bucket, f"{prefix}/{path.relative_to(directory)}")
    return f"s3://{bucket}/{prefix}"


def connect(endpoint: Endpoint | None = None, benchmark: str = "tpch") -> duckdb.DuckDBPyConnection:
    """DuckDB with its own file cache off, and with its extensions from their packages instead of the network."""
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    for extension in ("httpfs", benchmark):
        (file,) = (file for file in files(f"duckdb-extension-{extension}") or () if file.suffix == ".duckdb_extension")
        database.load_extension(str(file.locate()))
    database.execute("SET enable_external_file_cache = false; SET enable_progress_bar = false")
    if endpoint:
        database.execute(
            "CREATE SECRET (TYPE s3, KEY_ID ?, SECRET ?, REGION ?, ENDPOINT ?, URL_STYLE 'path', USE_SSL false)",
            [endpoint.key, endpoint.secret, REGION, endpoint.address],
        )
    return database


def run_queries(location: str | Path, endpoint: Endpoint | None = None) -> list[list[tuple[Any, ...]]]:
    """The answers to the 22 queries, in a new database. Floats are rounded, as their sums depend on the order."""
    with connect(endpoint) as database:
        for table in TABLES:
            database.read_parquet(f"{location}/{table}/*.parquet").create_view(table)
        queries = database.execute("SELECT query FROM tpch_queries() ORDER BY query_nr").fetchall()
        return [
            [tuple(round(cell, 4) if isinstance(cell, float) else cell for cell in row) for row in rows]
            for rows in (database.execute(query).fetchall() for (query,) in queries)
        ]
