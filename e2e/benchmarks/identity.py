"""What temporary keys and the audit cost a hit of 4 KiB."""

import os
from contextlib import ExitStack
from functools import partial

from benchmarks.load import SERVER_CORE, Load, in_turns, median, pinned, ratio
from benchmarks.peers import print_table, scratch
from harness.agent import Agent
from harness.issuer import Issuer, config_entries, sign_in
from harness.origin import seaweedfs
from harness.s3 import KIB, content

ROUNDS, PATH, ACCOUNT = 11, "/lake/hit", "query/worker"


def main() -> None:
    with scratch() as directory, ExitStack() as stack:
        origin, issuer = stack.enter_context(seaweedfs(directory / "origin")), Issuer()
        data = origin.put(PATH, content("hit", 4 * KIB))
        plain, audited = (stack.enter_context(Agent(directory / name, origin)) for name in ("plain", "audited"))
        for agent in (plain, audited):
            agent.prefix, agent.secrets["test.config"] = pinned(SERVER_CORE), config_entries(issuer)
            agent.spec["clients"][0]["serviceAccounts"] = [ACCOUNT]
            agent.start(audit={"enabled": agent is audited})
        temporary = sign_in(plain.s3, "all", issuer.token(ACCOUNT))

        def microseconds(load: Load) -> float:
            os.truncate(audited.directory / "log", 0)
            return load.repeat().server_seconds_each * 1e6

        runs = {}
        for name, client in {
            "Static keys": plain.s3,
            "Temporary keys": temporary,
            "With the audit": audited.s3,
        }.items():
            assert client.get(PATH).body == data
            runs[name] = partial(microseconds, Load(client.url, [(PATH, client.sign("GET", PATH, {}))], directory))
        rounds = in_turns(ROUNDS, runs)
        assert audited.metric("audit_dropped_lines_total") == 0
        assert len(audited.audit()) > 10_000
    rows = [[name, f"{median(rounds, name):.1f}", ratio(rounds, name, "Static keys")] for name in runs]
    print_table(["Hits of 4 KiB", "Microseconds of the agent's core", "Over static keys"], rows)


if __name__ == "__main__":
    main()
