"""A real Hive metastore, with its tables in an embedded Derby."""

import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hive_metastore import ThriftHiveMetastore, ttypes
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.transport.TSocket import TSocket
from thrift.transport.TTransport import TBufferedTransport

from harness import maven
from harness.process import Server, free_port

ARTIFACTS = (
    "org.apache.hadoop:hadoop-hdfs:3.1.0",
    "org.apache.hive:hive-standalone-metastore:3.1.3",
    "org.apache.hadoop:hadoop-common:3.1.0",
    "org.apache.hadoop:hadoop-hdfs-client:3.1.0",
    "org.apache.hadoop:hadoop-mapreduce-client-core:3.1.0",
)
PACKAGE = "org.apache.hadoop.hive.metastore"
PARQUET = "org.apache.hadoop.hive.ql.io.parquet.MapredParquetInputFormat"


class Metastore:
    def __init__(self, port: int) -> None:
        self.uri = f"thrift://127.0.0.1:{port}"
        transport = TBufferedTransport(TSocket("127.0.0.1", port))
        transport.open()
        self.client: Any = ThriftHiveMetastore.Client(TBinaryProtocol(transport))

    def create_database(self, name: str) -> None:
        self.client.create_database(ttypes.Database(name=name))

    def create_table(
        self, identifier: str, location: str, columns: Mapping[str, str], key: str | None = None, **parameters: str
    ) -> None:
        """An external table, which `key` partitions."""
        database, name = identifier.split(".")
        table = ttypes.Table(
            tableName=name, dbName=database, tableType="EXTERNAL_TABLE", sd=_storage(location, columns)
        )
        table.partitionKeys = [ttypes.FieldSchema(key, "string")] if key else []
        table.parameters = {"EXTERNAL": "TRUE", "DO_NOT_UPDATE_STATS": "true", **parameters}
        self.client.create_table(table)

    def add_partition(self, identifier: str, value: str, location: str) -> None:
        database, name = identifier.split(".")
        partition = ttypes.Partition(values=[value], dbName=database, tableName=name, sd=_storage(location, {}))
        self.client.add_partition(partition)


def _storage(location: str, columns: Mapping[str, str]) -> Any:
    fields = [ttypes.FieldSchema(*column) for column in columns.items()]
    return ttypes.StorageDescriptor(fields, location, PARQUET, serdeInfo=ttypes.SerDeInfo(parameters={}))


@contextmanager
def metastore(directory: Path) -> Iterator[Metastore]:
    directory.mkdir()
    settings = {
        "javax.jdo.option.ConnectionURL": f"jdbc:derby:{directory}/derby;create=true",
        "datanucleus.schema.autoCreateAll": "true",
        "metastore.schema.verification": "false",
        "metastore.warehouse.dir": f"file://{directory}/warehouse",
        "metastore.stats.autogather": "false",
        # The defaults of these two are classes of Hive's query engine.
        "metastore.task.threads.always": f"{PACKAGE}.events.EventCleanerTask",
        "metastore.expression.proxy": f"{PACKAGE}.DefaultPartitionExpressionProxy",
    }
    entries = "".join(f"<property><name>{name}</name><value>{to}</value></property>" for name, to in settings.items())
    (directory / "metastore-site.xml").write_text(f"<configuration>{entries}</configuration>")
    port, classes = free_port(), f"{directory}:{maven.jars('metastore-3.1.3', *ARTIFACTS)}/*"
    options = ("-XX:TieredStopAtLevel=1", f"-Dderby.system.home={directory}", "-cp", classes)
    server = Server(["java", *options, f"{PACKAGE}.HiveMetaStore", "-p", str(port)], directory / "log")
    try:
        server.await_port(port)
        yield Metastore(port)
    finally:
        server.stop(signal.SIGKILL)
