"""Peak resident memory under a mix of fast readers, slow readers, a scan of a 20 GiB object, and uploads."""

import asyncio
import random
import resource
import socket
from collections import Counter
from collections.abc import Coroutine
from typing import Any

from benchmarks.peers import print_table, scratch
from harness.agent import Agent
from harness.process import free_port
from harness.s3 import KIB, MIB, Endpoint

HUGE_BYTES, PAGE_CACHE_MIB, ALLOWANCE_MIB, UPLOAD_MIB = 20 << 30, 256, 256, 32
LOADS = {"Usual": 1, "Ten times": 10}
FILLER = bytes(MIB)


async def read_head(reader: asyncio.StreamReader) -> tuple[str, dict[str, str]]:
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    return first, {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}


async def discard(reader: asyncio.StreamReader, left: int, pause: float = 0) -> None:
    while left:
        piece = await reader.read(min(left, 16 * KIB if pause else MIB))
        assert piece, "a body was cut short"
        left -= len(piece)
        await asyncio.sleep(pause)


async def serve_origin(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Every key is an object of 20 GiB of zeros, and uploads are dropped, so the origin needs no disk."""
    try:
        while True:
            first, headers = await read_head(reader)
            await discard(reader, int(headers.get("content-length", 0)))
            status, length = "200 OK", HUGE_BYTES if first.startswith("HEAD") else 0
            if "range" in headers:
                start, last = map(int, headers["range"].removeprefix("bytes=").split("-"))
                status, length = f"206 OK\r\ncontent-range: bytes {start}-{last}/{HUGE_BYTES}", last + 1 - start
            writer.write(f'HTTP/1.1 {status}\r\netag: "e"\r\ncontent-length: {length}\r\n\r\n'.encode())
            for offset in range(0, length if first.startswith("GET") else 0, MIB):
                writer.write(FILLER[: length - offset])
                await writer.drain()
    except (OSError, asyncio.IncompleteReadError, asyncio.CancelledError, AssertionError):
        writer.close()


class Load:
    def __init__(self, agent: Agent) -> None:
        self.agent, self.done = agent, Counter[str]()

    async def client(self, kind: str, number: int) -> None:
        connection = socket.create_connection(("127.0.0.1", self.agent.port))
        if kind == "slow":
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KIB)
        reader, writer = await asyncio.open_connection(sock=connection, limit=MIB if kind == "scan" else 64 * KIB)
        pick = random.Random(number)
        try:
            while not (kind == "scan" and self.done[kind]):
                method, headers = "GET", {"x-amz-content-sha256": "UNSIGNED-PAYLOAD"}
                if kind == "fast":
                    start = pick.randrange(256 * MIB)
                    headers["range"] = f"bytes={start}-{start + MIB}"
                elif kind == "upload":
                    method, headers["content-length"] = "PUT", str(UPLOAD_MIB * MIB)
                path = f"/lake/{kind}-{number % 2 if kind == 'fast' else number}"
                headers = {"host": self.agent.s3.address, **self.agent.s3.sign(method, path, headers)}
                lines = [f"{method} {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
                writer.write("\r\n".join([*lines, "", ""]).encode())
                for _ in range(UPLOAD_MIB if kind == "upload" else 0):
                    writer.write(FILLER)
                    await writer.drain()
                first, answer = await read_head(reader)
                assert " 20" in first, first
                await discard(reader, int(answer["content-length"]), pause=0.25 if kind == "slow" else 0)
                self.done[kind] += 1
                await asyncio.sleep(pick.random() * 5)
        finally:
            writer.close()

    async def run(self, scale: int) -> None:
        """Keeps 100 connections for each unit of `scale` busy until the scan has ended."""
        counts = {"fast": 49 * scale, "slow": 49 * scale - 1, "upload": 2 * scale}
        others: list[Coroutine[Any, Any, None]] = [
            self.client(kind, n) for kind, count in counts.items() for n in range(count)
        ]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(client) for client in others]
            await self.client("scan", 0)
            for task in tasks:
                task.cancel()


async def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    port, rows = free_port(), []
    await asyncio.start_server(serve_origin, "127.0.0.1", port, backlog=4096)
    origin = Endpoint(f"http://127.0.0.1:{port}", "any", "any")
    for name, scale in LOADS.items():
        with scratch() as directory, Agent(directory, origin, pageCache={"size": f"{PAGE_CACHE_MIB}Mi"}) as agent:
            load = Load(agent.start())
            await load.run(scale)
            peak, pages = agent.peak_rss_bytes() / MIB, agent.metric("page_cache_used_bytes") / MIB
            figures = (100 * scale, load.done["fast"], load.done["upload"], pages, peak, PAGE_CACHE_MIB + ALLOWANCE_MIB)
            rows.append([name, *(f"{figure:,.0f}" for figure in figures)])
    print_table(
        ["Load", "Connections", "Fast reads", "Uploads", "Page cache, MiB", "Peak RSS, MiB", "Limit, MiB"], rows
    )


if __name__ == "__main__":
    asyncio.run(main())
