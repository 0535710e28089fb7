"""Spark 3.5 with the own writers and readers of Hudi, Paimon, Delta and Iceberg, as a plain Java process."""

from collections.abc import Sequence
from pathlib import Path

from harness import maven
from harness.process import run
from harness.s3 import REGION, Endpoint

ARTIFACTS = (
    "org.apache.spark:spark-sql_2.12:3.5.10",
    "org.apache.spark:spark-hive_2.12:3.5.10",
    "org.apache.hadoop:hadoop-aws:3.3.4",
)
# Each of these holds all that it needs.
BUNDLES = (
    "org.apache.hudi:hudi-spark3.5-bundle_2.12:1.0.2",
    "org.apache.paimon:paimon-spark-3.5:0.9.0",
    "org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.10.2",
    "io.delta:delta-spark_2.12:3.3.2",
    "io.delta:delta-storage:3.3.2",
)
EXTENSIONS = {
    "Hudi": "org.apache.spark.sql.hudi.HoodieSparkSessionExtension",
    "Paimon": "org.apache.paimon.spark.extensions.PaimonSparkSessionExtensions",
    "Iceberg": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
    "Delta": "io.delta.sql.DeltaSparkSessionExtension",
}
OPENED = ["java.lang", "java.lang.invoke", "java.nio", "java.net", "sun.nio.ch"]
OPENED += ["java.util", "java.util.concurrent", "java.util.concurrent.atomic"]
RUN_SQL = """
class RunSql {
  public static void main(String[] statements) {
    try {
      var spark = org.apache.spark.sql.SparkSession.builder().getOrCreate();
      for (var statement : statements)
        for (var row : spark.sql(statement).collectAsList())
          if (statement.startsWith("SELECT")) System.out.println("row " + row.mkString(" "));
    } catch (Throwable failure) {
      failure.printStackTrace(System.out);
      System.out.println(failure);
      Runtime.getRuntime().halt(1);
    }
    Runtime.getRuntime().halt(0);
  }
}
"""


def _settings(kind: str, endpoint: Endpoint, warehouse: str, scratch: Path) -> dict[str, str]:
    s3a = {"endpoint": endpoint.url, "endpoint.region": REGION, "path.style.access": "true", "buffer.dir": str(scratch)}
    s3a |= {"access.key": endpoint.key, "secret.key": endpoint.secret}
    s3a["aws.credentials.provider"] = "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider"
    catalogs = {
        "Hudi": {"spark_catalog": "org.apache.spark.sql.hudi.catalog.HoodieCatalog"},
        "Delta": {"spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog"},
        "Paimon": {"lake": "org.apache.paimon.spark.SparkCatalog", "lake.warehouse": warehouse},
        "Iceberg": {
            "lake": "org.apache.iceberg.spark.SparkCatalog",
            "lake.warehouse": warehouse,
            "lake.type": "hadoop",
        },
    }
    return {
        "master": "local[2]",
        "app.name": "tables",
        "ui.enabled": "false",
        "serializer": "org.apache.spark.serializer.KryoSerializer",
        "sql.extensions": EXTENSIONS[kind],
        "sql.shuffle.partitions": "1",
        "sql.warehouse.dir": str(scratch),
        "databricks.delta.snapshotPartitions": "1",
        **{f"sql.catalog.{name}": value for name, value in catalogs[kind].items()},
        **{f"hadoop.fs.s3a.{name}": value for name, value in s3a.items()},
    }


def run_sql(kind: str, endpoint: Endpoint, warehouse: str, scratch: Path, statements: Sequence[str]) -> list[str]:
    """Returns the rows of the statements that start with SELECT. Paimon's and Iceberg's catalog is `lake`."""
    jars = [maven.jars("spark-3.5", *ARTIFACTS), maven.jars("lake-formats", *BUNDLES, alone=True)]
    (scratch / "RunSql.java").write_text(RUN_SQL)
    options = [f"-Dspark.{name}={value}" for name, value in _settings(kind, endpoint, warehouse, scratch).items()]
    options += [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in OPENED]
    options += ["-Xmx2g", "-XX:TieredStopAtLevel=1", f"-Djava.io.tmpdir={scratch}"]
    classes = ":".join(f"{directory}/*" for directory in jars)
    command = ("java", *options, "-cp", classes, f"{scratch}/RunSql.java", *statements)
    output = run(*command, env={"SPARK_LOCAL_IP": "127.0.0.1"})
    return [line.removeprefix("row ") for line in output.splitlines() if line.startswith("row ")]
