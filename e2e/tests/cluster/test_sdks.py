"""A pod that has only `envFrom`, or only a label, uses the cache, with each SDK's default settings."""

import json
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

from harness import tpch
from harness.cluster import ON_ONE_NODE, stopped
from harness.issuer import sign_in
from harness.process import CACHE, binary, eventually, url_host
from harness.s3 import MIB, Endpoint, content

pytestmark = pytest.mark.cluster

SDKS = CACHE / "sdks"
BOTO3 = """
import sys, boto3
s3, (bucket, key) = boto3.client("s3"), sys.argv[1:]
s3.put_object(Bucket=bucket, Key=key + ".copy", Body=s3.get_object(Bucket=bucket, Key=key)["Body"].read())
print(*(each["Key"] for each in s3.list_objects_v2(Bucket=bucket, Prefix=key)["Contents"]))
"""
DUCKDB = """
import os, sys, boto3, duckdb, duckdb_extension_httpfs, pathlib
keys, database = boto3.Session().get_credentials(), duckdb.connect()
database.load_extension(str(next(pathlib.Path(duckdb_extension_httpfs.__path__[0]).rglob("*.duckdb_extension"))))
settings = [keys.access_key, keys.secret_key, keys.token, os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")]
database.execute("CREATE SECRET (TYPE s3, KEY_ID ?, SECRET ?, SESSION_TOKEN ?, ENDPOINT ?, USE_SSL false)", settings)
print(*database.execute("SELECT content FROM read_text(?)", sys.argv[1:]).fetchone())
"""


def pod(client, directories):
    """No image can be pulled here, so it borrows its programs from the node."""
    mounts = {"/usr": "/usr", "/lib": "/usr/lib", "/lib64": "/usr/lib64"}
    mounts |= {str(path): str(path) for path in directories if not path.is_relative_to("/usr")}
    mounts = list(enumerate((at, source) for at, source in mounts.items() if Path(source).exists()))
    container = {
        "name": "engine",
        "image": "localhost/pause:1",
        "envFrom": [{"secretRef": {"name": f"analytics-{client}"}}],
        "env": [{"name": "AWS_EC2_METADATA_DISABLED", "value": "true"}],
        "volumeMounts": [{"name": f"v{n}", "mountPath": at, "readOnly": True} for n, (at, _) in mounts],
    }
    volumes = [{"name": f"v{n}", "hostPath": {"path": source}} for n, (_, source) in mounts]
    spec = {"containers": [container], "volumes": volumes, "terminationGracePeriodSeconds": 0, **ON_ONE_NODE}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": client}, "spec": spec}


@pytest.fixture
def start_pods(lake, cache):
    """The pod `named` has a grant on one bucket, which gets a DNS name. `all` has one on every bucket."""

    def start(*directories):
        grants = {"named": ["s3://lake/"], "all": ["s3://"]}
        clients = [{"name": name, "read": grant, "write": grant} for name, grant in grants.items()]
        variables = [{"name": "RUST_LOG", "value": "debug"}]
        lake.apply(cache(agent={**ON_ONE_NODE, "env": variables}, clients=clients))
        lake.await_ready("analytics")
        lake.apply(*(pod(client, directories) for client in grants))
        lake.kubectl("wait", "--for=condition=Ready", "pod/named", "pod/all", "--timeout=120s")
        eventually(lambda: lake.client("analytics-named").request("HEAD", "/lake").status == 200)
        return list(grants)

    return start


@pytest.fixture
def start_labelled_pod(lake, cache, chart):
    """The pod `worker` has no keys. It has the label, and a ServiceAccount that the client `pods` lists."""

    def start(*directories):
        chart("--set=podWebhook.enabled=true")
        grants = {"read": ["s3://lake/"], "write": ["s3://lake/"]}
        clients = [{"name": "pods", "serviceAccounts": [f"{lake.name}/worker"], **grants}]
        lake.kubectl("create", "serviceaccount", "worker")
        lake.apply(cache(agent=ON_ONE_NODE, clients=clients, audit={"enabled": True}))
        endpoint = lake.await_ready("analytics")["endpoint"]
        worker = pod("worker", directories)
        worker["metadata"]["labels"] = {"datacache.dev/cache": "analytics"}
        worker["spec"]["serviceAccountName"] = "worker"
        del worker["spec"]["containers"][0]["envFrom"]
        eventually(
            lambda: "_STS" in lake.kubectl("create", "--dry-run=server", "-oyaml", "-f-", stdin=json.dumps(worker))
        )
        lake.apply(worker)
        lake.kubectl("wait", "--for=condition=Ready", "pod/worker", "--timeout=120s")
        # Without this an SDK would look for AWS's own STS.
        assert lake.kubectl("exec", "worker", "--", "/usr/bin/printenv", "AWS_ENDPOINT_URL_STS").strip() == endpoint
        return clients

    return start


@pytest.fixture
def check_copy(lake, origin, prefix):
    def check(client, sdk, *command):
        key = f"{prefix}/{client}/{sdk}"
        data = origin.put(f"/lake/{key}", content(key, MIB + 1))
        assert lake.kubectl("exec", client, "--", *map(str, command), "lake", key).split() == [key, f"{key}.copy"]
        assert origin.get(f"/lake/{key}.copy").body == data

    return check


def test_boto3_the_cli_the_rust_sdk_and_duckdb(lake, start_pods, check_copy, origin, prefix):
    rust = binary("sdk-client")
    origin.put(f"/lake/{prefix}/text", b"hello")
    for client in start_pods(Path(sys.prefix), Path(sys.base_prefix), rust.parent):
        check_copy(client, "rust", rust)
        check_copy(client, "boto3", sys.executable, "-c", BOTO3)
        cli = (f"{sys.prefix}/bin/aws", "s3", "cp", f"s3://lake/{prefix}/text", "-")
        assert lake.kubectl("exec", client, "--", *cli) == "hello"
    named = lake.client("analytics-named")
    assert named.url == f"http://analytics.{lake.name}.svc:9000"
    duckdb = tpch.connect()
    settings = [named.key, named.secret, named.address]
    duckdb.execute("CREATE SECRET (TYPE s3, KEY_ID ?, SECRET ?, ENDPOINT ?, USE_SSL false)", settings)
    assert duckdb.execute(f"SELECT content FROM read_text('s3://lake/{prefix}/text')").fetchall() == [("hello",)]
    cluster_ip = lake.get("service", "analytics")["spec"]["clusterIP"]
    assert lake.client("analytics-all").address == f"{url_host(cluster_ip)}:9000"
    assert named.get("/other/key").status == 403
    assert '"level":"DEBUG"' in lake.kubectl("logs", "daemonset/analytics", "--container=agent")


def test_a_labelled_pod_signs_in_as_its_service_account(lake, start_labelled_pod, check_copy, origin, prefix):
    clients = start_labelled_pod(Path(sys.prefix), Path(sys.base_prefix))
    origin.put(path := f"/lake/{prefix}/text", b"hello")
    check_copy("worker", "boto3", sys.executable, "-c", BOTO3)
    assert lake.kubectl("exec", "worker", "--", sys.executable, "-c", DUCKDB, f"s3:/{path}").strip() == "hello"
    assert f'"serviceAccount":"{lake.name}/worker"' in lake.kubectl("logs", "daemonset/analytics", "--container=agent")

    agent = Endpoint(f"http://{url_host(lake.pods()[0]['status']['podIP'])}:9000", "", "")
    with pytest.raises(ClientError, match="audience"):
        sign_in(agent, "pods", lake.kubectl("create", "token", "worker").strip())
    token = lake.kubectl("create", "token", "worker", "--audience=datacache.dev").strip()
    keys = sign_in(agent, "pods", token)
    lake.roll()
    keys = replace(keys, url=f"http://{url_host(lake.pods()[0]['status']['podIP'])}:9000")
    assert keys.get(path).body == b"hello"

    clients[0]["serviceAccounts"] = [f"{lake.name}/default"]
    lake.patch("analytics", clients=clients, catalogs=[{"name": "hive", "hive": {"uri": "thrift://127.0.0.1:1"}}])
    eventually(lambda: keys.get(path).status in (400, 403), 5)
    assert "hive" in lake.await_condition("analytics", "Degraded", "CatalogUnavailable")
    token = lake.kubectl("create", "token", "default", "--audience=datacache.dev").strip()
    with stopped("api-server", signal.SIGKILL):
        assert sign_in(keys, "pods", token).get(path).body == b"hello"


@pytest.mark.wide(suite="sdks")
def test_a_labelled_pod_signs_in_with_the_java_go_and_javascript_sdks(start_labelled_pod, check_copy):
    java, node = Path(shutil.which("java")).resolve(), (SDKS / "node").resolve()
    start_labelled_pod(SDKS, java.parents[1], node.parents[1], *Path("/etc").glob("java*"))
    check_copy("worker", "java", java, "-cp", f"{SDKS}/java:{SDKS}/java/jars/*", "Client")
    check_copy("worker", "go", SDKS / "go-client")
    check_copy("worker", "javascript", node, SDKS / "javascript/client.mjs")


@pytest.mark.wide(suite="sdks")
def test_the_java_go_and_javascript_sdks(start_pods, check_copy):
    java, node = Path(shutil.which("java")).resolve(), (SDKS / "node").resolve()
    for client in start_pods(SDKS, java.parents[1], node.parents[1], *Path("/etc").glob("java*")):
        check_copy(client, "java", java, "-cp", f"{SDKS}/java:{SDKS}/java/jars/*", "Client")
        check_copy(client, "go", SDKS / "go-client")
        check_copy(client, "javascript", node, SDKS / "javascript/client.mjs")
