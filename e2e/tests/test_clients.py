"""Real clients read and write through the agent, and what they wrote is checked at the origin."""

import filecmp
import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import deltalake
import polars
import pyarrow
import pyarrow.dataset
import pyarrow.fs
import pytest
from pyiceberg.catalog.sql import SqlCatalog

from harness import spark, tpch, trino
from harness.process import CACHE, run
from harness.s3 import KIB, MIB, REGION, content
from harness.tables import iceberg_settings, object_store_options

ROWS = 200_000
TABLE = pyarrow.table({"id": range(ROWS), "part": [f"p {n % 3}" for n in range(ROWS)]})
TOTAL = sum(range(ROWS))


@pytest.fixture
def agent(new_agent, origin):
    return new_agent(origin)


@pytest.fixture
def engine(agent, prefix):
    """A client with a grant on this test's directory and no more, as in production."""
    client = agent.add_client("engine", read=[f"s3://lake/{prefix}/"], write=[f"s3://lake/{prefix}/"])
    agent.start()
    yield client
    assert agent.metric('served_bytes_total{source="memory"}') > 0, "the client never had a hit"
    assert agent.metric("broken_replies_total") == 0


@pytest.fixture
def tree(scratch):
    """Files that take every path of an upload: empty, small, streamed and multipart."""
    root = scratch / "tree"
    (root / "a dir").mkdir(parents=True)
    for name, size in [("empty", 0), ("a dir/k=v+é", 100), ("medium", 300 * KIB), ("large", 20 * MIB + 1)]:
        (root / name).write_bytes(content(name, size))
    return root


def same_files(a, b):
    files = [sorted(path.relative_to(root) for path in root.rglob("*") if path.is_file()) for root in (a, b)]
    return files[0] == files[1] and all(filecmp.cmp(a / name, b / name, shallow=False) for name in files[0])


@pytest.mark.parametrize("checksum", [None, "CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_boto3(agent, origin, authority, tree, prefix, scheme, checksum):
    """Over HTTPS, boto3 sends its checksums in trailers."""
    if scheme == "https":
        agent.use_tls(authority.issue(), authority.certificate)
    s3 = agent.start().s3.boto
    for file in (path for path in tree.rglob("*") if path.is_file()):
        key = f"{prefix}/{file.name}"
        s3.upload_file(file, "lake", key, {"ChecksumAlgorithm": checksum} if checksum else None)
        s3.copy({"Bucket": "lake", "Key": key}, "lake", f"{key}.copy")
        for client, read in [(origin.boto, key), (s3, key), (s3, key), (s3, f"{key}.copy")]:
            assert client.get_object(Bucket="lake", Key=read)["Body"].read() == file.read_bytes()
        assert "ContentEncoding" not in origin.boto.head_object(Bucket="lake", Key=key)


def test_presigned_urls(engine, origin, prefix):
    at, data = {"Bucket": "lake", "Key": f"{prefix}/a b+c"}, content(prefix, MIB)
    put, get = (engine.boto.generate_presigned_url(operation, at) for operation in ("put_object", "get_object"))
    urllib.request.urlopen(urllib.request.Request(put, data, {"content-type": "a/b"}, method="PUT")).close()
    assert origin.boto.get_object(**at)["Body"].read() == data
    assert [urllib.request.urlopen(get).read() for _ in range(2)] == [data, data]


def test_aws_cli(engine, origin, tree, scratch, prefix):
    def aws(*arguments, endpoint=engine):
        env = {**endpoint.env, "AWS_DEFAULT_REGION": REGION, "AWS_MAX_ATTEMPTS": "1"}
        return run("aws", "s3", *arguments, env=env)

    remote = f"s3://lake/{prefix}/tree/"
    aws("sync", tree, remote)
    aws("sync", remote, scratch / "first")
    (tree / "medium").write_bytes(b"changed")
    (tree / "empty").unlink()
    aws("sync", "--delete", tree, remote)
    for name, endpoint in [("second", engine), ("direct", origin)]:
        aws("sync", remote, scratch / name, endpoint=endpoint)
        assert same_files(tree, scratch / name)
    aws("mv", f"{remote}large", f"{remote}moved")
    assert aws("cp", f"{remote}medium", "-") == "changed"
    aws("rm", "--recursive", remote)
    assert origin.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/tree/m")["KeyCount"] == 0


def test_rclone(engine, origin, tree, scratch, prefix):
    env = {"RCLONE_CONFIG": str(scratch / "rclone.conf"), "RCLONE_RETRIES": "1", "RCLONE_LOW_LEVEL_RETRIES": "1"}
    for name, endpoint in [("CACHE", engine), ("ORIGIN", origin)]:
        settings = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": endpoint.url, "NO_CHECK_BUCKET": "true"}
        settings |= {"ACCESS_KEY_ID": endpoint.key, "SECRET_ACCESS_KEY": endpoint.secret, "UPLOAD_CUTOFF": "8Mi"}
        env |= {f"RCLONE_CONFIG_{name}_{setting}": value for setting, value in settings.items()}
    run("rclone", "sync", tree, f"cache:lake/{prefix}", env=env)
    for number, remote in enumerate(["origin", "cache", "cache"]):
        run("rclone", "copy", f"{remote}:lake/{prefix}", scratch / str(number), env=env)
        assert same_files(tree, scratch / str(number))
    run("rclone", "moveto", f"cache:lake/{prefix}/medium", f"cache:lake/{prefix}/moved", env=env)
    assert run("rclone", "lsf", "--files-only", f"origin:lake/{prefix}", env=env).split() == ["empty", "large", "moved"]


def test_duckdb(engine, origin, prefix):
    rows = f"SELECT range AS id, 'p ' || range % 3 AS part FROM range({ROWS})"
    tpch.connect(engine).execute(f"COPY ({rows}) TO 's3://lake/{prefix}/t' (FORMAT parquet, PARTITION_BY part)")
    query = f"SELECT sum(id), count(DISTINCT part) FROM 's3://lake/{prefix}/t/*/*.parquet'"
    assert [tpch.connect(side).execute(query).fetchone() for side in (origin, engine, engine)] == [(TOTAL, 3)] * 3


def test_duckdb_runs_tpch_the_second_time_with_no_object_bytes_from_the_origin(agent, engine, origin, prefix):
    data = tpch.generate(0.1)
    location, expected = tpch.upload(data, origin, "lake", prefix), tpch.run_queries(data)
    assert tpch.run_queries(location, engine) == expected
    agent.settle()
    cold = agent.metric("origin_bytes_total")
    assert tpch.run_queries(location, engine) == expected
    assert agent.metric("origin_bytes_total") == cold <= sum(path.stat().st_size for path in data.rglob("*.parquet"))


def test_pyarrow(engine, origin, prefix):
    def files(endpoint):
        keys = {"access_key": endpoint.key, "secret_key": endpoint.secret}
        return pyarrow.fs.S3FileSystem(**keys, endpoint_override=endpoint.url, region=REGION)

    place = f"lake/{prefix}/t"
    layout = {"format": "parquet", "partitioning": ["part"], "partitioning_flavor": "hive"}
    pyarrow.dataset.write_dataset(TABLE, place, filesystem=files(engine), create_dir=False, **layout)
    for side in (origin, engine, engine):
        dataset = pyarrow.dataset.dataset(place, filesystem=files(side), partitioning="hive")
        assert dataset.to_table().sort_by("id") == TABLE


def test_polars(engine, origin, prefix):
    polars.from_arrow(TABLE).write_parquet(
        f"s3://lake/{prefix}/t/0.parquet", storage_options=object_store_options(engine)
    )
    for side in (origin, engine, engine):
        frame = polars.scan_parquet(f"s3://lake/{prefix}/t/*.parquet", storage_options=object_store_options(side))
        assert frame.select(polars.col("id").sum()).collect().item() == TOTAL


def test_deltalake_commits_at_once_through_two_agents(engine, new_agent, origin, prefix):
    place, writers = f"s3://lake/{prefix}/t", [engine, new_agent(origin).start().s3]

    def append(number):
        options = object_store_options(writers[number % 2])
        retries = deltalake.CommitProperties(max_commit_retries=50)
        rows = pyarrow.table({"id": [number]})
        deltalake.write_deltalake(place, rows, mode="append", storage_options=options, commit_properties=retries)
        if number % 4 == 0:
            deltalake.DeltaTable(place, storage_options=options).create_checkpoint()

    append(0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(append, range(1, 13)))
    for side in (origin, *writers, engine):
        table = deltalake.DeltaTable(place, storage_options=object_store_options(side))
        assert (table.version(), sorted(table.to_pyarrow_dataset().to_table()["id"].to_pylist())) == (
            12,
            list(range(13)),
        )


def test_pyiceberg(engine, origin, scratch, prefix):
    def catalog(endpoint):
        return SqlCatalog("test", **iceberg_settings(endpoint, scratch, f"s3://lake/{prefix}"))

    catalog(engine).create_namespace("db")
    table = catalog(engine).create_table("db.t", TABLE.schema)
    table.append(TABLE)
    table.delete("id >= 10")
    for side in (origin, engine, engine):
        assert catalog(side).load_table("db.t").scan().to_arrow().sort_by("id") == TABLE.slice(0, 10)


@pytest.mark.wide(suite="spark")
@pytest.mark.timeout(900)
def test_spark_with_s3a(engine, origin, scratch, prefix):
    """S3A signs its chunks, commits by copying, and marks directories with empty objects."""
    place = f"s3://lake/{prefix}/t"
    seen = json.loads(spark.run_job(engine, place.replace("s3:", "s3a:"), scratch))
    assert seen == {"first": sum(range(1_000_000)), "second": sum(range(1_000_000)), "replaced": TOTAL, "marker": True}
    assert tpch.connect(origin).execute(f"SELECT sum(id) FROM '{place}-renamed/*/*.parquet'").fetchone() == (TOTAL,)
    assert origin.boto.head_object(Bucket="lake", Key=f"{prefix}/t-empty/")["ContentLength"] == 0


def in_engines_environment(endpoint, script):
    """Runs Python with only the variables that `envFrom` would give it."""
    return run(CACHE / "venv-engines/bin/python", "-c", script, env=endpoint.env).strip()


@pytest.mark.wide(suite="engines")
def test_clickhouse(engine, origin, prefix):
    def query(endpoint, sql, file):
        files = f"s3('{endpoint.url}/lake/{prefix}/t/{file}.parquet', '{endpoint.key}', '{endpoint.secret}')"
        return in_engines_environment(endpoint, f"import chdb; print(chdb.query({sql.format(files)!r}))")

    rows = f"SELECT number AS id, number % 3 AS part, randomString(200) AS noise FROM numbers({ROWS})"
    settings = "SETTINGS s3_max_single_part_upload_size = 5000000"
    query(engine, "INSERT INTO FUNCTION {} PARTITION BY part " + f"{rows} {settings}", "{_partition_id}")
    for side in (origin, engine, engine):
        assert query(side, "SELECT sum(id), uniq(part) FROM {}", "*") == f"{TOTAL},3"


@pytest.mark.wide(suite="engines")
def test_s5cmd(engine, origin, tree, scratch, prefix):
    def s5cmd(endpoint, *arguments):
        return run("s5cmd", "--retry-count=0", f"--endpoint-url={endpoint.url}", *arguments, env=endpoint.env)

    remote = f"s3://lake/{prefix}/tree"
    s5cmd(engine, "cp", "--part-size=5", f"{tree}/", f"{remote}/")
    for number, side in enumerate([origin, engine, engine]):
        s5cmd(side, "cp", f"{remote}/*", f"{scratch}/{number}/")
        assert same_files(tree, scratch / str(number))
    s5cmd(engine, "mv", f"{remote}/medium", f"s3://lake/{prefix}/moved")
    s5cmd(engine, "rm", f"{remote}/*")
    left = origin.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/")["Contents"]
    assert [each["Key"] for each in left if each["Size"]] == [f"{prefix}/moved"]


@pytest.mark.wide(suite="engines")
def test_pandas_with_s3fs(engine, origin, prefix):
    start = f"import pandas, s3fs; files = s3fs.S3FileSystem(); place = 'lake/{prefix}'\n"
    write = (
        f"rows = pandas.DataFrame({{'id': range({ROWS})}})\n"
        "rows.to_parquet(f'{place}/t/0.parquet', filesystem=files)\n"
        "rows.to_csv(f's3://{place}/t.csv')"
    )
    read = (
        "print(pandas.read_parquet(f'{place}/t', filesystem=files).id.sum(),"
        "pandas.read_csv(f's3://{place}/t.csv').id.sum())"
    )
    in_engines_environment(engine, start + write)
    for side in (origin, engine, engine):
        assert in_engines_environment(side, start + read) == f"{TOTAL} {TOTAL}"


@pytest.mark.wide(suite="engines")
def test_object_store(engine, origin, tree, prefix):
    """obstore is Apache's crate, with a thin layer for Python."""
    script = f"""
import obstore, pathlib
store = obstore.store.S3Store("lake", prefix="{prefix}", client_options={{"allow_http": True}})
data = pathlib.Path("{tree}/large").read_bytes()
store.put("large", data, use_multipart=True)
store.rename("large", "a dir/k=v+é")
assert [store.get("a dir/k=v+é").bytes() for _ in range(2)] == [data, data]
ranges = store.get_ranges("a dir/k=v+é", starts=[0, 9_000_000], ends=[10, 9_000_010])
assert ranges == [data[:10], data[9_000_000:9_000_010]]
first = store.put("commit", b"1", mode="create")
store.put("commit", b"2", mode={{"e_tag": first["e_tag"]}})
assert [store.get("commit").bytes() for _ in range(2)] == [b"2", b"2"]
try:
    store.put("commit", b"3", mode="create")
except obstore.exceptions.AlreadyExistsError:
    print(*sorted(each["size"] for page in store.list() for each in page))
"""
    assert in_engines_environment(engine, script) == f"1 {20 * MIB + 1}"
    listed = origin.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/")["Contents"]
    stored = [origin.boto.get_object(Bucket="lake", Key=each["Key"])["Body"].read() for each in listed]
    assert stored == [(tree / "large").read_bytes(), b"2"]


@pytest.mark.wide(suite="trino")
@pytest.mark.timeout(900)
def test_trino_with_hive_and_iceberg_tables(engine, origin, scratch, prefix):
    """The catalogs `hive` and `iceberg` use the agent. Their twins see the same tables straight at the origin."""
    catalogs = {
        connector + suffix: trino.catalog(connector, f"s3://lake/{prefix}/{connector}") | trino.native_s3(endpoint)
        for connector in ("hive", "iceberg")
        for suffix, endpoint in [("", engine), ("_direct", origin)]
    }
    rows = "SELECT a * 1000 + b AS id, b % 3 AS part FROM UNNEST(sequence(0, 199)) t(a), UNNEST(sequence(0, 999)) u(b)"
    with trino.server(scratch / "trino", catalogs) as sql:
        for catalog, partitioning in [("hive", "partitioned_by"), ("iceberg", "partitioning")]:
            sql(f"CREATE SCHEMA {catalog}.db")
            sql(f"CREATE TABLE {catalog}.db.t WITH (format = 'PARQUET', {partitioning} = ARRAY['part']) AS {rows}")
            sql(f"INSERT INTO {catalog}.db.t VALUES (1000000, 3), (2000000, 4)")
            sql(f"DELETE FROM {catalog}.db.t WHERE part = 4")
        sql("UPDATE iceberg.db.t SET id = id + 7 WHERE id = 5")
        for catalog, change in [("hive", 1_000_000), ("iceberg", 1_000_007)]:
            for side in (f"{catalog}_direct", catalog, catalog):
                assert sql(f"SELECT sum(id), count(DISTINCT part) FROM {side}.db.t") == [[TOTAL + change, 4]]
