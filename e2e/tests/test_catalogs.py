"""Tables that are named in a catalog: SeaweedFS's Iceberg REST catalog, and a Hive metastore."""

import json
import tempfile
from pathlib import Path

import pyarrow as pa
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from pyiceberg.catalog.rest import RestCatalog

from harness.group import WarmUp
from harness.metastore import metastore
from harness.origin import seaweedfs
from harness.process import eventually, free_port
from harness.proxy import Exchange, Proxy, Response
from harness.query import QueryServer, parquet
from harness.s3 import REGION, Endpoint
from harness.stores.hdfs import ROOT, hdfs
from harness.tables import iceberg_settings

WAREHOUSE, LOCATED = "s3://tables/", "took the tables' locations"


@pytest.fixture(scope="module")
def rest():
    """The store, and its catalog's own client."""
    port = free_port()
    with tempfile.TemporaryDirectory() as directory, seaweedfs(Path(directory), catalog_port=port) as store:
        body = json.dumps({"name": "tables"}).encode()
        headers = {"content-type": "application/x-amz-json-1.1", "x-amz-target": "S3Tables.CreateTableBucket"}
        request = AWSRequest("POST", f"{store.url}/", headers, body)
        SigV4Auth(Credentials(store.key, store.secret), "s3tables", REGION).add_auth(request)
        assert (answer := store.send("POST", "/", dict(request.headers), body)).status == 200, answer
        settings = iceberg_settings(store, Path(directory), WAREHOUSE) | {"uri": f"http://127.0.0.1:{port}"}
        settings |= {
            "credential": f"{store.key}:{store.secret}",
            "oauth2-server-uri": f"{settings['uri']}/v1/oauth/tokens",
        }
        yield store, RestCatalog("test", **settings)


@pytest.fixture
def link(rest):
    with Proxy(Endpoint(rest[1].uri, "", "")) as proxy:
        yield proxy


@pytest.fixture
def namespace(rest, prefix):
    name = f"n{prefix[:8]}"
    rest[1].create_namespace(name)
    return name


@pytest.fixture
def create(rest, namespace):
    def create(name, *ids):
        table = rest[1].create_table(f"{namespace}.{name}", pa.schema({"id": pa.int64()}))
        table.append(pa.table({"id": ids}))
        return table

    return create


@pytest.fixture
def make(new_agent, rest, link, namespace):
    def make(*names, login=None):
        iceberg = {"uri": link.endpoint.url, "warehouse": WAREHOUSE, "credentialsSecret": "login"}
        tables = [{"name": name, "catalog": "rest", "identifier": f"{namespace}.{name}", "ttl": "1h"} for name in names]
        agent = new_agent(rest[0], catalogs=[{"name": "rest", "iceberg": iceberg}], tables=tables)
        agent.secrets["login"] = login or {"clientId": rest[0].key, "clientSecret": rest[0].secret}
        return agent

    return make


def files_of(table):
    return [task.file.file_path.removeprefix("s3:/") for task in table.scan().plan_files()]


def test_a_named_table_has_ttls_hotspots_warm_ups_and_queries_at_the_catalogs_snapshot(make, create, rest):
    table = create("orders", 1, 2)
    (replaced,), earlier = files_of(table), rest[0].get(table.metadata_location[4:]).body
    table.overwrite(pa.table({"id": [5]}))
    # A writer that lost its commit leaves such a file behind.
    rest[0].put(f"{table.location()[4:]}/metadata/v99999.metadata.json", earlier)
    agent = make("orders").start()
    eventually(lambda: LOCATED in agent.log())
    WarmUp(agent, {"table": "orders"}).succeed()
    (live,), before = files_of(table), agent.metric("origin_bytes_total")
    assert agent.s3.get(live).status == 200 and agent.metric("origin_bytes_total") == before
    assert not agent.explain(replaced)["cached"] and agent.queue_blocks()["ttl"] >= 1
    assert eventually(lambda: agent.report()["hotspots"])[0]["table"] == "orders"
    with QueryServer(agent) as queries:
        assert queries.rows("SELECT sum(id) FROM orders") == [(5,)]
        table.append(pa.table({"id": [7]}))
        assert queries.rows("SELECT sum(id) FROM orders") == [(12,)]


def test_a_job_names_any_table_or_a_namespace_and_loads_only_what_a_client_may_read(make, create, namespace):
    tables = [create(name, 1) for name in ("first", "second", "secret")]
    agent = make()
    agent.spec["clients"][0]["read"] = [table.location() + "/" for table in tables[:2]]
    agent.start()

    def cached():
        return [agent.explain(files_of(table)[0])["cached"] for table in tables]

    WarmUp(agent, {"table": f"rest.{namespace}.first"}).succeed()
    assert cached() == [True, False, False]
    WarmUp(agent, {"table": f"rest.{namespace}.*"}).succeed()
    for name, reason in [(f"{namespace}.secret", "NotGranted"), (f"{namespace}.none", "UnknownTable")]:
        assert WarmUp(agent, {"table": f"rest.{name}"}).result()["reason"] == reason
    assert cached() == [True, True, False]


def test_a_token_signs_in_and_a_wrong_secret_is_named_but_not_quoted(make, create, rest, link):
    create("orders", 1)
    form = f"grant_type=client_credentials&client_id={rest[0].key}&client_secret={rest[0].secret}".encode()
    answer = link.origin.send("POST", "/v1/oauth/tokens", {"content-type": "application/x-www-form-urlencoded"}, form)
    agent = make("orders", login={"token": json.loads(answer.body)["access_token"]}).start()
    WarmUp(agent, {"table": "orders"}).succeed()
    assert not any("oauth" in exchange.path for exchange in link.take())
    agent = make("orders", login={"credential": f"{rest[0].key}:not-the-secret"}).start()
    assert "credentialsSecret" in eventually(lambda: agent.report()["catalogs"][0].get("error"))
    assert "not-the-secret" not in agent.log()


def test_a_catalog_that_is_down_fails_only_what_needs_it(make, create, link):
    (file,) = files_of(create("orders", 1))
    link.rule = lambda _: Response.error(503, "Down")
    agent = make("orders").start()
    assert "503" in eventually(lambda: agent.report()["catalogs"][0].get("error"))
    assert agent.s3.get(file).status == 200
    WarmUp(agent, {"location": f"s3:/{file}"}).succeed()
    assert WarmUp(agent, {"table": "orders"}).result()["reason"] == "CatalogUnavailable"
    with QueryServer(agent) as queries:
        assert queries.rows("SELECT 1") == [(1,)] and "catalog" in queries.refusal("SELECT * FROM orders")[1]
        link.rule = Exchange.forward
        eventually(lambda: LOCATED in agent.log() and "error" not in agent.report()["catalogs"][0])
        assert queries.rows("SELECT id FROM orders") == [(1,)]


@pytest.mark.wide(suite="metastore")
def test_a_hive_table_is_its_partitions_wherever_they_lie(new_agent, origin, scratch):
    with hdfs(scratch / "hdfs") as files, metastore(scratch / "metastore") as hive:
        root = f"hdfs://{files.settings['nameNodes'][0]}{ROOT}"
        places = {"sales/day=1/a": 1, "archive/old/b": 20, "sales/day=dropped/c": 300, "shops/d": 4, "acid/e": 5}
        for place, amount in places.items():
            files.put(place, parquet({"amount": [amount]}))
        hive.create_database("db")
        hive.create_table("db.sales", f"{root}/sales", {"amount": "bigint", "added": "string"}, "day")
        hive.add_partition("db.sales", "1", f"{root}/sales/day=1")
        hive.add_partition("db.sales", "0", f"{root}/archive/old")
        hive.create_table("db.shops", f"{root}/shops", {"amount": "bigint"})
        hive.create_table("default.away", f"file://{scratch}/away", {"amount": "bigint"})
        catalogs = [{"name": "hive", "hive": {"uri": f"thrift://127.0.0.1:{free_port()},{hive.uri}"}}]
        tables = [{"name": "sales", "catalog": "hive", "identifier": "db.sales"}]
        agent = new_agent(origin, catalogs=catalogs, tables=tables).add_origin("far", files).start()
        eventually(lambda: LOCATED in agent.log())

        def cached_after(**source):
            WarmUp(agent, source).succeed()
            return [amount for place, amount in places.items() if agent.explain(f"/far/{place}")["cached"]]

        assert cached_after(table="sales", partitions=["day=0"]) == [20]
        assert cached_after(table="hive.db.*") == [1, 20, 4]
        assert agent.s3.get("/far/archive/old/b").status == 200
        assert eventually(lambda: agent.report()["hotspots"])[0]["table"] == "sales"
        with QueryServer(agent) as queries:
            assert queries.rows("SELECT day, amount, added FROM sales ORDER BY 1") == [("0", 20, None), ("1", 1, None)]
        for name, reason in [
            ("db.none", "UnknownTable"),
            ("none.*", "UnknownTable"),
            ("default.away", "UnsupportedTable"),
        ]:
            assert WarmUp(agent, {"table": f"hive.{name}"}).result()["reason"] == reason
