"""Spark with Hadoop's S3A. The job runs in a process of its own, so that its JVM ends with it."""

import json
import sys
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession

from harness import maven
from harness.process import run
from harness.s3 import REGION, Endpoint


def jars() -> Path:
    """hadoop-aws, in the version of Spark's own Hadoop, and what it needs. The first call downloads them."""
    (client,) = (Path(pyspark.__file__).parent / "jars").glob("hadoop-client-api-*.jar")
    version = client.stem.removeprefix("hadoop-client-api-")
    return maven.jars(f"hadoop-aws-{version}", f"org.apache.hadoop:hadoop-aws:{version}")


def run_job(endpoint: Endpoint, place: str, scratch: Path) -> str:
    env = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_DIRS": str(scratch)}
    env["PYTHONPATH"] = str(Path(__file__).parents[1])
    arguments = (endpoint.url, endpoint.key, endpoint.secret, place, jars(), scratch)
    return run(sys.executable, "-m", "harness.spark", *arguments, env=env).splitlines()[-1]


def job(url: str, key: str, secret: str, place: str, classes: str, scratch: str) -> None:
    s3a = {
        "endpoint": url,
        "endpoint.region": REGION,
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "access.key": key,
        "secret.key": secret,
        "multipart.size": "5M",
        "multipart.threshold": "5M",
        "buffer.dir": scratch,
    }
    builder = SparkSession.builder.master("local[2]").config("spark.driver.extraClassPath", f"{classes}/*")
    builder = builder.config("spark.ui.enabled", "false").config("spark.sql.warehouse.dir", scratch)
    spark = builder.config(map={f"spark.hadoop.fs.s3a.{name}": value for name, value in s3a.items()}).getOrCreate()

    def total(of: str, stream: str = "analytics") -> int:
        # A file system of its own each time, or S3A would answer from its own memory.
        options = {"fs.s3a.impl.disable.cache": "true", "fs.s3a.input.stream.type": stream}
        return int(spark.read.options(**options).parquet(of).groupBy().sum("id").collect()[0][0])

    spark.range(1_000_000, numPartitions=1).selectExpr("id", "rand(1) AS noise").write.parquet(place)
    seen = {"first": total(place), "second": total(place, "classic")}
    spark.range(200_000).selectExpr("id", "id % 3 AS part").write.parquet(place, "overwrite", "part")

    assert spark._jvm is not None
    path = spark._jvm.org.apache.hadoop.fs.Path
    files = path(place).getFileSystem(spark._jsc.hadoopConfiguration())
    assert files.rename(path(place), path(f"{place}-renamed")) and files.mkdirs(path(f"{place}-empty"))
    seen |= {"replaced": total(f"{place}-renamed"), "marker": files.getFileStatus(path(f"{place}-empty")).isDirectory()}
    spark.stop()
    print(json.dumps(seen))


if __name__ == "__main__":
    job(*sys.argv[1:])
