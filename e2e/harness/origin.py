"""Real S3 servers as the origin: SeaweedFS, and MinIO."""

import json
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.process import Server, eventually, free_port, url_host
from harness.s3 import Endpoint

KEY, SECRET = "origin-key-id", "origin-secret-key"


@contextmanager
def seaweedfs(
    directory: Path, host: str = "127.0.0.1", public_bucket: str | None = None, catalog_port: int = 0
) -> Iterator[Endpoint]:
    """Only the S3 port is on `host`. Anyone may read `public_bucket`, for caches that cannot sign."""
    directory.mkdir(parents=True, exist_ok=True)
    actions = ["Admin", "Read", "Write", "List", "Tagging"]
    identities = [{"name": "origin", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": actions}]
    if public_bucket:
        identities.append({"name": "anonymous", "actions": [f"Read:{public_bucket}", f"List:{public_bucket}"]})
    (directory / "s3.json").write_text(json.dumps({"identities": identities}))
    ports = {
        f"{part}.{name}": free_port() for part in ("master", "volume", "filer", "s3") for name in ("port", "port.grpc")
    }
    command = [
        *("weed", "-logtostderr", "server", "-s3", f"-dir={directory}", f"-s3.config={directory}/s3.json"),
        *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", f"-s3.ip.bind={host}", "-master.telemetry=false"),
        *(f"-s3.port.iceberg={catalog_port}", "-s3.port.lance=0", "-s3.autoCreateBucket=false"),
        *("-master.volumeSizeLimitMB=4096", "-volume.max=400", "-volume.minFreeSpace=100MiB"),
        *(f"-filer.localSocket={directory}/filer.sock", f"-s3.localSocket={directory}/s3.sock"),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    server = Server(command, directory / "log")
    try:
        server.await_port(ports["s3.port"], host)
        origin = Endpoint(f"http://{url_host(host)}:{ports['s3.port']}", KEY, SECRET)
        yield _with_bucket(origin)
    finally:
        server.stop(signal.SIGKILL)


@contextmanager
def minio(directory: Path, key: str = KEY, secret: str = SECRET) -> Iterator[Endpoint]:
    """It also takes buckets in the host, as BUCKET.localhost."""
    directory.mkdir(parents=True, exist_ok=True)
    port = free_port()
    command = ["minio", "server", "--quiet", f"--address=127.0.0.1:{port}", f"--certs-dir={directory}/certs"]
    env = {"MINIO_ROOT_USER": key, "MINIO_ROOT_PASSWORD": secret, "MINIO_DOMAIN": "localhost"}
    env |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off", "MINIO_CALLHOME_ENABLE": "off"}
    server = Server([*command, f"{directory}/data"], directory / "log", env)
    try:
        server.await_port(port)
        yield _with_bucket(Endpoint(f"http://127.0.0.1:{port}", key, secret))
    finally:
        server.stop(signal.SIGKILL)


def _with_bucket(origin: Endpoint) -> Endpoint:
    """Makes the bucket `lake`, and waits until it takes objects."""
    eventually(lambda: origin.request("PUT", "/lake").status in (200, 409), 60)
    eventually(lambda: origin.request("PUT", "/lake/.ready", b"yes").status == 200, 60)
    return origin
