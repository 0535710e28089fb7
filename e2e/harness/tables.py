"""Tables as their formats' own Python libraries write them."""

from pathlib import Path

from harness.s3 import REGION, Endpoint


def object_store_options(endpoint: Endpoint) -> dict[str, str]:
    return {**endpoint.env, "AWS_ALLOW_HTTP": "true"}


def iceberg_settings(endpoint: Endpoint, directory: Path, warehouse: str) -> dict[str, str]:
    s3 = {"endpoint": endpoint.url, "access-key-id": endpoint.key, "secret-access-key": endpoint.secret}
    s3 |= {"region": REGION, "resolve-region": "false"}
    settings = {f"s3.{name}": value for name, value in s3.items()}
    return {"uri": f"sqlite:///{directory}/catalog.db", "warehouse": warehouse, **settings}
