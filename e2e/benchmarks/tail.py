"""The 99th percentile of hits at rest, and while another client has the cache fill and evict as fast as it can."""

import signal
import time
from itertools import count

from benchmarks.load import CLIENT_CORE, SERVER_CORE, Load, median, pinned, ratio
from benchmarks.peers import bare_server, print_table, scratch
from harness.agent import Agent
from harness.process import Server
from harness.s3 import KIB, MIB

ROUNDS, SECONDS, COLD_BYTES = 5, 3, 16 * MIB
# The origin and the filling client share wrk's core, and must not delay it.
BEHIND_WRK = ("chrt", "--idle", "0")
# A kernel without preemption finishes a write of several MiB first, whoever is waiting.
SHORT_WRITES = [f"--send-buffer={128 * KIB}"]


def main() -> None:
    with scratch() as directory, bare_server((*BEHIND_WRK, *pinned(CLIENT_CORE)), options=SHORT_WRITES) as origin:
        rows, numbers = [], count()
        for tier in ("Memory", "Disk"):
            with Agent(directory / tier, origin) as agent:
                agent.prefix = pinned(SERVER_CORE)
                disks = [{"path": str(agent.disk), "size": "256Mi"}]
                s3 = agent.start(pageCache={"enabled": tier == "Memory"}, blockCache={"disks": disks}).s3
                paths = [f"/lake/{4 * KIB}/{number}" for number in range(32)]
                hits, rounds = Load(s3.url, [(path, s3.sign("GET", path, {})) for path in paths], directory), []
                hits.repeat()
                for _ in range(ROUNDS):
                    cold = (f"/lake/{COLD_BYTES}/{next(numbers)}" for _ in range(1000))
                    fills = Load(s3.url, [(path, s3.sign("GET", path, {})) for path in cold], directory, connections=4)
                    rest = hits.repeat(SECONDS)
                    filler = Server([*BEHIND_WRK, *fills.command(60)], directory / "fills.log")
                    try:
                        time.sleep(1)
                        before = agent.metric("block_cache_written_bytes_total")
                        busy = hits.repeat(SECONDS)
                        filled = agent.metric("block_cache_written_bytes_total") - before
                    finally:
                        filler.stop(signal.SIGKILL)
                    agent.settle()
                    figures = {"rest": rest.p99_seconds * 1e3, "busy": busy.p99_seconds * 1e3}
                    rounds.append(
                        figures | {"hits": busy.per_second / rest.per_second, "fills": filled / SECONDS / 1e6}
                    )
                assert agent.metric("block_cache_evictions_total") > 0
            times = (f"{median(rounds, name):.2f}" for name in ("rest", "busy"))
            rates = f"{median(rounds, 'hits'):.0%}", f"{median(rounds, 'fills'):,.0f}"
            rows.append([tier, *times, ratio(rounds, "busy", "rest"), *rates])
    print_table(["Hits of 4 KiB", "p99 at rest, ms", "With fills, ms", "Ratio", "Hit rate kept", "Fills, MB/s"], rows)


if __name__ == "__main__":
    main()
