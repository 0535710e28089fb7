"""Trino as one process. `e2e/test --wide trino` installs it."""

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import trino

from harness.process import CACHE, Server, eventually, first_result, free_port
from harness.s3 import REGION, Endpoint

HOME = CACHE / "conda/trino-server"
Properties = dict[str, str]


def catalog(connector: str, directory: str) -> Properties:
    """A catalog of `hive` or `iceberg` whose metastore is files in `directory`."""
    kinds = {
        "hive": {"hive.metastore": "file", "hive.security": "allow-all"},
        "iceberg": {"iceberg.catalog.type": "TESTING_FILE_METASTORE"},
    }
    return {"connector.name": connector, "hive.metastore.catalog.dir": directory, **kinds[connector]}


def native_s3(endpoint: Endpoint) -> Properties:
    keys = {"s3.aws-access-key": endpoint.key, "s3.aws-secret-key": endpoint.secret}
    return {"fs.native-s3.enabled": "true", "s3.endpoint": endpoint.url, "s3.region": REGION, **keys}


def _write(path: Path, properties: Mapping[str, str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))


@contextmanager
def server(directory: Path, catalogs: Mapping[str, Properties]) -> Iterator[Callable[..., list[list[Any]]]]:
    """Yields a function that runs one statement, and returns its rows."""
    port, program = free_port(), HOME / "opt/trino-server"
    node = {"node.environment": "test", "node.bind-ip": "127.0.0.1", "node.internal-address": "127.0.0.1"}
    coordinator = {"http-server.http.port": str(port), "discovery.uri": f"http://127.0.0.1:{port}"}
    paths = {"plugin.dir": f"{directory}/plugin", "catalog.config-dir": f"{directory}/catalog"}
    _write(directory / "config.properties", node | coordinator | paths | {"http-server.log.enabled": "false"})
    for name, properties in catalogs.items():
        _write(directory / f"catalog/{name}.properties", properties)
    # Loading all of its plugins would take a minute.
    (directory / "plugin").mkdir()
    for connector in {properties["connector.name"] for properties in catalogs.values()}:
        (directory / "plugin" / connector).symlink_to(program / "plugin" / connector)
    options = ["-Xmx6G", "-Djdk.attach.allowAttachSelf=true", f"-Dconfig={directory}/config.properties"]
    command = [f"{HOME}/bin/java", *options, "-cp", f"{program}/lib/*", "io.trino.server.TrinoServer"]
    process = Server(["env", f"--chdir={directory}", *command], directory / "log")

    def try_once(statement: str, session: Mapping[str, str]) -> list[list[Any]]:
        with trino.dbapi.connect("127.0.0.1", port, "test", **session) as connection:  # type: ignore[no-untyped-call]
            try:
                return list(connection.cursor().execute(statement).fetchall())
            except trino.exceptions.TrinoQueryError as error:
                # For a few seconds after its start, Trino's scheduler does not know which catalogs its node has.
                assert error.error_name != "NO_NODES_AVAILABLE"
                raise

    def sql(statement: str, **session: str) -> list[list[Any]]:
        return first_result(lambda: try_once(statement, session))

    def has_started() -> bool:
        log = process.log.read_text()
        if process.process.poll() is not None:
            raise RuntimeError(f"Trino ended:\n{log[-3000:]}")
        return "SERVER STARTED" in log and sql("SELECT state FROM system.runtime.nodes") == [["active"]]

    try:
        eventually(has_started, 300)
        yield sql
    finally:
        process.stop(signal.SIGKILL)
