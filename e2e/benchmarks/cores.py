"""Memory hits with the server and wrk together on one core, and together on two."""

from contextlib import ExitStack

from benchmarks.hits import OBJECTS, SIZES
from benchmarks.load import CLIENT_CORE, SERVER_CORE, Load, median, pinned, ratio
from benchmarks.peers import bare_server, nginx, print_table, scratch
from harness.agent import Agent

ROUNDS = 5


def main() -> None:
    with ExitStack() as stack:
        directory, origin, servers = stack.enter_context(scratch()), stack.enter_context(bare_server()), {}
        for cores in [(SERVER_CORE,), (SERVER_CORE, CLIENT_CORE)]:
            agent = stack.enter_context(Agent(directory / str(len(cores)), origin))
            agent.prefix = pinned(*cores)
            servers[f"Agent {len(cores)}"] = cores, agent.start().s3
            servers[f"nginx {len(cores)}"] = cores, stack.enter_context(nginx(origin, pinned(*cores), len(cores)))
        rows = []
        for label, size in SIZES.items():
            paths, loads = [f"/lake/{size}/{number}" for number in range(OBJECTS)], {}
            for name, (cores, server) in servers.items():
                assert all(server.get(path).body == origin.get(path).body for path in paths)
                requests = [(path, server.sign("GET", path, {})) for path in paths]
                loads[name] = Load(server.url, requests, directory, cores=cores)
            rounds = [{name: load.repeat().per_second for name, load in loads.items()} for _ in range(ROUNDS)]
            rates = (f"{median(rounds, f'Agent {cores}'):,.0f}" for cores in (1, 2))
            rows.append([label, *rates, *(ratio(rounds, f"{name} 2", f"{name} 1") for name in ("Agent", "nginx"))])
    print_table(["Hits a second", "One core", "Two cores", "Growth", "nginx's growth"], rows)


if __name__ == "__main__":
    main()
