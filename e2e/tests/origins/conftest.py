import tempfile
from pathlib import Path

import pytest

from harness.origin import minio
from harness.stores.azure import azurite
from harness.stores.gcs import gcs as gcs_mock
from harness.stores.hdfs import hdfs as hdfs_cluster
from harness.stores.s3 import SecondS3


@pytest.fixture(scope="session")
def directory():
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory)


@pytest.fixture(scope="session")
def s3(directory):
    with minio(directory / "minio", "second-key-id", "second-secret-key") as server:
        yield SecondS3(server)


@pytest.fixture(scope="session")
def hdfs(directory):
    # With so few entries in a batch, small directories take several too.
    with hdfs_cluster(directory / "hdfs", changes={"dfs.ls.limit": "5"}) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def azure(directory):
    with azurite(directory / "azurite") as store:
        yield store


@pytest.fixture(scope="session")
def gcs():
    with gcs_mock() as store:
        yield store


@pytest.fixture(params=["s3", "hdfs", "azure", "gcs"])
def store(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def agent(new_agent, origin, store):
    """An agent that has the store as the bucket `far`, beside the usual origin."""
    return new_agent(origin).add_origin("far", store).start()
