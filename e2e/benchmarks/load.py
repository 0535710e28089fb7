"""wrk as the client, and the arithmetic of paired rounds."""

import os
import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness.process import run

CONNECTIONS = 32
SERVER_CORE, CLIENT_CORE = sorted(os.sched_getaffinity(0))[:2]
Request = tuple[str, Mapping[str, str]]
Rounds = list[dict[str, float]]

# With `once`, wrk ends when every request has been sent and answered, and prints how long that took.
SCRIPT = """
local ffi, requests, turn, start = require("ffi"), {{}}, 0, nil
ffi.cdef("int clock_gettime(int, long*);")
local function now() local t = ffi.new("long[2]"); ffi.C.clock_gettime(1, t); return tonumber(t[0] * 1e9 + t[1]) end
function init()
  for text in io.open({file!r}):read("*a"):gmatch(".-\\r\\n\\r\\n") do requests[#requests + 1] = text end
end
function request()
  turn = turn + 1
  if {once} then
    start = start or now()
    if turn > #requests + {connections} then print("Seconds: " .. (now() - start) / 1e9); os.exit(0) end
  end
  return requests[turn % #requests + 1]
end
function done(_, latency) print("p99: " .. latency:percentile(99) / 1e6) end
"""


def pinned(*cores: int) -> tuple[str, ...]:
    return ("taskset", "-c", ",".join(map(str, cores)))


def busy_seconds(core: int) -> float:
    """With the kernel's work for the network, which no process is charged for."""
    user, nice, system, _, _, irq, softirq = map(
        int, Path("/proc/stat").read_text().split(f"cpu{core} ")[1].split()[:7]
    )
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


@dataclass
class Measure:
    per_second: float
    p99_seconds: float
    server_seconds_each: float


@dataclass
class Load:
    url: str
    requests: Sequence[Request]
    directory: Path
    connections: int = CONNECTIONS
    cores: Sequence[int] = (CLIENT_CORE,)

    def command(self, seconds: int, once: bool = False) -> list[str]:
        file, script = self.directory / f"{id(self)}.http", self.directory / f"{id(self)}.lua"
        with file.open("w") as output:
            for path, headers in self.requests:
                lines = (f"{name}: {value}" for name, value in {"Host": self.url.split("/")[2], **headers}.items())
                output.write("\r\n".join([f"GET {path} HTTP/1.1", *lines, "", ""]))
        script.write_text(SCRIPT.format(file=str(file), once=str(once).lower(), connections=self.connections))
        options = [f"-t{len(self.cores)}", f"-c{self.connections}", f"-d{seconds}s", "--timeout=20s", f"-s{script}"]
        return [*pinned(*self.cores), "wrk", *options, self.url]

    def repeat(self, seconds: int = 2) -> Measure:
        command, before = self.command(seconds), busy_seconds(SERVER_CORE)
        output = run(*command)
        assert "Non-2xx" not in output and "Socket errors" not in output, output
        count, rate, p99 = (
            _figure(output, each) for each in (r"(\d+) requests in", r"Requests/sec:\s+(\S+)", r"p99: (\S+)")
        )
        return Measure(rate, p99, (busy_seconds(SERVER_CORE) - before) / count)

    def seconds_for_all(self) -> float:
        return _figure(run(*self.command(300, once=True)), r"Seconds: (\S+)")


def _figure(output: str, pattern: str) -> float:
    return float(re.findall(pattern, output)[0])


def in_turns(count: int, runs: Mapping[str, Callable[[], float]]) -> Rounds:
    """The runs take turns, so that a change in the machine's speed falls on all alike."""
    return [{name: each() for name, each in runs.items()} for _ in range(count)]


def median(rounds: Rounds, name: str) -> float:
    return statistics.median(each[name] for each in rounds)


def ratio(rounds: Rounds, name: str, *peers: str) -> str:
    """The median of the ratios within a round, to the highest of `peers`."""
    return f"{statistics.median(each[name] / max(each[peer] for peer in peers) for each in rounds):.2f}x"
