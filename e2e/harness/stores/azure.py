"""Azurite, Microsoft's emulator of Azure Blob Storage, with Azure's SDK as its client."""

import base64
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from azure.storage.blob import ContainerClient, generate_container_sas

from harness.certificates import Authority
from harness.process import CACHE, Server, free_port, run
from harness.stores import Store

VERSION = "3.37.0"
ACCOUNT, CONTAINER = "acme", "events"
KEY = base64.b64encode(b"the account key of these tests").decode()


def container_client(endpoint: str, **options: Any) -> ContainerClient:
    return ContainerClient(endpoint, CONTAINER, {"account_name": ACCOUNT, "account_key": KEY}, **options)


class Azure(Store):
    kind, url = "azure", f"abfss://{CONTAINER}@{ACCOUNT}.dfs.core.windows.net/"

    def __init__(self, server_url: str, **options: Any) -> None:
        self.server_url = server_url
        self.client = container_client(f"{server_url}/{ACCOUNT}", **options)
        self.settings = {"account": ACCOUNT, "container": CONTAINER, "endpoint": f"{server_url}/{ACCOUNT}"}
        self.settings["credentialsSecret"] = "azure-keys"
        self.secrets = {"azure-keys": {"AZURE_STORAGE_ACCOUNT_KEY": KEY}}

    def sas(self, permission: str) -> str:
        expiry = datetime.now(UTC) + timedelta(hours=1)
        return generate_container_sas(ACCOUNT, CONTAINER, KEY, permission=permission, expiry=expiry)

    def put(self, key: str, data: bytes) -> bytes:
        self.client.upload_blob(key, data, overwrite=True)
        return data

    def get(self, key: str) -> bytes:
        return self.client.download_blob(key).readall()

    def keys(self, prefix: str) -> list[str]:
        return [blob.name for blob in self.client.list_blobs(prefix, include=["uncommittedblobs"])]


def _program() -> Path:
    """The first call downloads it."""
    directory = CACHE / f"azurite-{VERSION}"
    program = directory / "node_modules/.bin/azurite-blob"
    if not program.exists():
        run(
            "npm", "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefix", directory, f"azurite@{VERSION}"
        )
    return program


@contextmanager
def azurite(directory: Path, authority: Authority | None = None) -> Iterator[Azure]:
    """With an authority it speaks HTTPS, and also takes OAuth tokens."""
    directory.mkdir(parents=True, exist_ok=True)
    port = free_port()
    command: list[str | Path] = [_program(), "--blobHost=127.0.0.1", f"--blobPort={port}", "--silent"]
    command += ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck"]
    env, options = {"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"}, {}
    if authority:
        authority.issue()
        command += ["--oauth=basic", f"--cert={authority.directory}/tls.crt", f"--key={authority.directory}/tls.key"]
        options["connection_verify"] = env["NODE_EXTRA_CA_CERTS"] = str(authority.certificate)
    server = Server(command, directory / "log", env)
    try:
        server.await_port(port)
        store = Azure(f"{'https' if authority else 'http'}://127.0.0.1:{port}", **options)
        store.client.create_container()
        yield store
    finally:
        server.stop(signal.SIGKILL)
