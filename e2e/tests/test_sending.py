"""The shortcuts of a hit: no hyper for a request without a body, and no kernel's cache for a short read."""

import ctypes
import mmap
import os
import random
import socket
from concurrent.futures import ThreadPoolExecutor

from harness.agent import LONG_TRUST
from harness.s3 import KIB, MIB


def bytes_in_the_kernels_cache(path):
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        states = ctypes.create_string_buffer(len(mapping) // mmap.PAGESIZE + 1)
        start = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapping)))
        assert ctypes.CDLL(None).mincore(start, ctypes.c_size_t(len(mapping)), states) == 0
    return sum(state & 1 for state in states.raw) * mmap.PAGESIZE


def raw(agent, method, path, body=b"", **headers):
    lines = (f"{name}: {value}" for name, value in agent.s3.sign(method, path, headers, body).items())
    length = [f"Content-Length: {len(body)}"] if body else []
    return (
        "\r\n".join([f"{method} {path} HTTP/1.1", f"Host: {agent.s3.address}", *lines, *length, "", ""]).encode() + body
    )


def receive_all(connection):
    return b"".join(iter(lambda: connection.recv(MIB), b""))


def test_one_connection_takes_pipelined_reads_a_write_and_reads_again(agent, stored):
    path, _ = stored(10)
    agent.s3.put(path, b"<first>")
    requests = [
        raw(agent, "GET", path),
        raw(agent, "HEAD", path),
        raw(agent, "GET", f"{path}.missing"),
        raw(agent, "PUT", path, b"<second>"),
        raw(agent, "GET", path, connection="close"),
    ]
    with socket.create_connection(("127.0.0.1", agent.port)) as connection:
        connection.sendall(b"".join(requests))
        replies = receive_all(connection).split(b"HTTP/1.1 ")[1:]
    assert [reply[:3] for reply in replies] == [b"200", b"200", b"404", b"200", b"200"]
    bodies = [reply.split(b"\r\n\r\n", 1)[1] for reply in replies]
    assert (bodies[0], bodies[1], bodies[4]) == (b"<first>", b"", b"<second>")


def test_short_reads_from_the_device_are_verified_and_leave_the_kernels_cache_alone(new_agent, origin, stored):
    agent, dice = new_agent(origin, pageCache={"enabled": False}, **LONG_TRUST), random.Random(0)
    path, data = stored(32 * MIB + 77)
    agent.start(blockCache={"ioAdaptor": False}).s3.read(path, data)
    agent.settle()
    (segment,) = (file for file in agent.files() if file.name.startswith("segment"))
    with segment.open("r+b") as file:
        at = file.read().index(data[5 * MIB : 5 * MIB + 32])
        os.pwrite(file.fileno(), b"damage", at)
        os.fsync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def read(start, size):
        answer = agent.s3.get(path, range=f"bytes={start}-{start + size - 1}")
        assert answer.body == data[start : start + size]
        return answer.source

    before = bytes_in_the_kernels_cache(segment)
    places = [(dice.randrange(8 * MIB, len(data)), dice.choice([1, 4096, 100 * KIB])) for _ in range(300)]
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(read, *zip(*places, (len(data) - 50, 50), strict=True))) == {"disk"}
    assert bytes_in_the_kernels_cache(segment) - before < 8 * MIB
    assert read(5 * MIB, 100) == "origin" and agent.metric("block_cache_corruptions_total") == 1
