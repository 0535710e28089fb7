"""The election among operators, when the leader is cut off from the API server.

The operators here are processes of the test's own, with their own Lease and their own namespace to watch.
"""

import select
import socket
import socketserver
import threading
import time
import urllib.request
from contextlib import suppress
from datetime import datetime
from urllib.parse import urlsplit

import pytest
import yaml

from harness.cluster import HOST, Namespace, kubectl
from harness.process import Server, binary, eventually, free_port

pytestmark = pytest.mark.cluster

LEASE = "election"


class Link(socketserver.ThreadingTCPServer):
    """A TCP proxy to the API server, which can fail in the two ways that a network does."""

    daemon_threads = True

    def __init__(self, url):
        super().__init__((HOST, free_port()), socketserver.BaseRequestHandler)
        self.upstream = urlsplit(url)
        self.url = f"https://{HOST}:{self.server_address[1]}"
        self.silent = threading.Event()
        self.closed = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, client, _address):
        with suppress(OSError), socket.create_connection((self.upstream.hostname, self.upstream.port)) as server:
            other_end = {client: server, server: client}
            while not self.closed.is_set():
                readable, _, _ = select.select([client, server], [], [], 0.05)
                if self.silent.is_set():
                    self.closed.wait()
                    return
                for source in readable:
                    data = source.recv(65536)
                    if not data:
                        return
                    other_end[source].sendall(data)

    def go_silent(self):
        """Keeps every connection open and accepts new ones, but passes on no more bytes."""
        self.silent.set()

    def refuse(self):
        """Closes every connection, and the port."""
        self.closed.set()
        self.shutdown()
        self.server_close()


class Operator(Server):
    def __init__(self, name, url, namespace, directory):
        config = kubeconfig()
        config["clusters"][0]["cluster"]["server"] = url
        config["contexts"][0]["context"]["namespace"] = namespace.name
        file = directory / f"{name}.kubeconfig"
        file.write_text(yaml.safe_dump(config))
        self.port = free_port()
        flags = [f"--lease={LEASE}", f"--watch-namespace={namespace.name}", f"--health-port={self.port}"]
        command = [binary("datacache-operator"), "run", "--image=unused", *flags]
        super().__init__(command, directory / f"{name}.log", {"KUBECONFIG": str(file), "HOSTNAME": name})
        self.await_port(self.port)

    def leads(self):
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port}/metrics", timeout=10) as page:
            return "datacache_operator_leader 1" in page.read().decode().splitlines()


def kubeconfig():
    """The test cluster's kubeconfig, with the authority's certificate in place of its relative path."""
    return yaml.safe_load(kubectl("config", "view", "--flatten"))


def unix_time(timestamp):
    return datetime.fromisoformat(timestamp).timestamp()


@pytest.fixture
def namespace(prefix):
    namespace = Namespace(f"election-{prefix[:8]}")
    kubectl("create", "namespace", namespace.name)
    yield namespace
    kubectl("delete", "namespace", namespace.name, "--wait=false")


@pytest.fixture
def link(namespace):
    link = Link(kubeconfig()["clusters"][0]["cluster"]["server"])
    yield link
    link.refuse()


@pytest.mark.parametrize("cut", [Link.go_silent, Link.refuse])
def test_a_leader_that_is_cut_off_stops_before_another_takes_over(cut, link, namespace, scratch):
    def lease():
        return namespace.get("lease", LEASE)["spec"]

    with Operator("first", link.url, namespace, scratch) as first:
        eventually(first.leads)
        with Operator("second", link.upstream.geturl(), namespace, scratch) as second:
            renewed = lease()["renewTime"]
            eventually(lambda: lease()["renewTime"] != renewed)
            assert first.leads() and not second.leads()

            cut(link)
            # Only the end of the process is sure to end all of a leader's work.
            assert first.process.wait(30) == 1
            stopped_at = time.time()
            assert "cannot keep the lease" in first.log.read_text()
            abandoned = lease()
            assert abandoned["holderIdentity"].startswith("first_")
            expires_at = unix_time(abandoned["renewTime"]) + abandoned["leaseDurationSeconds"]
            assert stopped_at < expires_at

            eventually(second.leads)
            taken = lease()
            assert taken["holderIdentity"].startswith("second_")
            assert unix_time(taken["acquireTime"]) >= expires_at
            assert taken["leaseTransitions"] == abandoned["leaseTransitions"] + 1
