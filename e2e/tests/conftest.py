import hashlib
import os
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness.agent import Agent
from harness.certificates import Authority
from harness.group import Group
from harness.origin import minio, seaweedfs
from harness.process import Server, eventually
from harness.proxy import Proxy
from harness.s3 import content
from harness.witness import WITNESS


@pytest.fixture(autouse=True)
def no_wrong_bytes():
    with WITNESS.watching():
        yield


@pytest.fixture(scope="session")
def origin():
    server = {"seaweedfs": seaweedfs, "minio": minio}[os.environ.get("ORIGIN", "seaweedfs")]
    with tempfile.TemporaryDirectory() as directory, server(Path(directory)) as endpoint:
        yield endpoint


@pytest.fixture
def local_names(monkeypatch):
    """In this process, every name leads to this machine."""
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest, **options: resolve("127.0.0.1", *rest, **options))


@pytest.fixture
def scratch():
    """Unlike tmp_path it is removed at once, as it may hold a full cache."""
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory)


@pytest.fixture
def prefix(request):
    """This test's own directory in the bucket `lake`. It is the same in every run, and so are its keys' owners."""
    return hashlib.sha256(request.node.nodeid.encode()).hexdigest()[:32]


@pytest.fixture
def stored(origin, prefix):
    """Writes an object straight to the origin, and returns its path and bytes."""

    def store(size, name="object", version=0):
        path = f"/lake/{prefix}/{name}"
        return path, origin.put(path, content(path, size, version))

    return store


@pytest.fixture
def proxy(origin):
    with Proxy(origin) as proxy:
        yield proxy


@pytest.fixture
def authority(scratch):
    return Authority(scratch / "authority")


@pytest.fixture
def new_agent(scratch):
    """Makes agents that are not yet started. None of them may panic."""
    agents = []
    with ExitStack() as stack:

        def make(origin, /, **spec):
            agents.append(stack.enter_context(Agent(scratch / f"agent-{len(agents)}", origin, **spec)))
            return agents[-1]

        yield make
    for log in (agent.log() for agent in agents if (agent.directory / "log").exists()):
        print(log[-3000:])
        assert "panicked" not in log


@pytest.fixture
def agent(new_agent, proxy):
    """A running agent whose requests to the origin `proxy` sees."""
    return new_agent(proxy.endpoint).start()


@pytest.fixture
def mounts(scratch):
    """The prefix that runs a command in a mount namespace of this test's own."""
    with Server(["unshare", "--mount", "sh", "-c", "echo ready; exec sleep 600"], scratch / "mounts") as holder:
        eventually(holder.log.read_text)
        yield ("nsenter", f"--target={holder.process.pid}", "--mount")


@pytest.fixture
def new_group(new_agent, origin):
    def make(size, name="node", endpoint=origin, **spec):
        return Group(lambda: new_agent(endpoint, **spec), size, name)

    return make
