"""A second S3."""

from harness.s3 import Endpoint, path_of
from harness.stores import Store


class SecondS3(Store):
    """The bucket `lake` of a server."""

    kind, url = "s3", "s3://lake/"

    def __init__(self, server: Endpoint) -> None:
        self.server = server
        self.settings = {"endpoint": server.url, "bucket": "lake", "credentialsSecret": "second-keys"}
        self.secrets = {"second-keys": server.keys}

    def put(self, key: str, data: bytes) -> bytes:
        return self.server.put(path_of("lake", key), data)

    def get(self, key: str) -> bytes:
        return self.server.boto.get_object(Bucket="lake", Key=key)["Body"].read()

    def keys(self, prefix: str) -> list[str]:
        listing = self.server.boto.list_objects_v2(Bucket="lake", Prefix=prefix)
        return [each["Key"] for each in listing.get("Contents", [])]
