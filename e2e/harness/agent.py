"""The real agent as a process, configured by a manifest."""

import base64
import copy
import json
import re
import signal
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

import yaml

from harness.process import Server, binary, eventually, free_port
from harness.s3 import Answer, Endpoint
from harness.stores import Store

Json = dict[str, Any]
TOKEN = "admin-token-for-tests"
POD_MEMORY_LIMIT_BYTES = 2 << 30

# An agent has the product's defaults. A test that cannot work with one of them asks for one of these.
# This is for a test that needs an old version to stay trusted, however slow the machine is.
LONG_TRUST: Json = {"consistency": {"maxStaleness": "1h"}}
# This is for a test that counts a group's bytes or blocks, which change if a busy machine passes for a dead peer.
PATIENT_PEERS: Json = {"sharing": {"peerTimeout": "20s"}}


def merged(base: Json, changes: Mapping[str, Any]) -> Json:
    """A JSON merge patch."""
    result = copy.deepcopy(base)
    for name, value in changes.items():
        if value is None:
            result.pop(name, None)
        else:
            result[name] = merged(result.get(name, {}), value) if isinstance(value, dict) else value
    return result


def secret(name: str, entries: Mapping[str, str | bytes]) -> Json:
    texts = {key: value for key, value in entries.items() if isinstance(value, str)}
    files = {key: base64.b64encode(value).decode() for key, value in entries.items() if isinstance(value, bytes)}
    head = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}}
    return {**head, "stringData": texts, **({"data": files} if files else {})}


def data_cache(name: str, spec: Json) -> Json:
    return {"apiVersion": "datacache.dev/v1alpha1", "kind": "DataCache", "metadata": {"name": name}, "spec": spec}


def audit_lines(output: str) -> list[Any]:
    return [json.loads(line) for line in output.splitlines(keepends=True) if re.fullmatch('{"audit".*\n', line)]


class Agent:
    """`s3` is a client that may do anything. `spec` and `secrets` are what the next `write` puts in the manifest."""

    def __init__(self, directory: Path, origin: Endpoint, /, **spec: Any) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory, self.config, self.disk = directory, directory / "datacache.yaml", directory / "disk"
        self.port, self.admin_port = free_port(), free_port()
        self.s3 = Endpoint(f"http://127.0.0.1:{self.port}", "client-key-id", "client-secret-key")
        self.secrets: dict[str, Mapping[str, str | bytes]] = {"origin-keys": origin.keys, "client-keys": self.s3.keys}
        everything = {"read": ["s3://"], "write": ["s3://"], "manageBuckets": True}
        defaults = {
            "origin": {"endpoint": origin.url, "credentialsSecret": "origin-keys"},
            "clients": [{"name": "all", "secret": "client-keys", **everything}],
            "blockCache": {"disks": [{"path": str(self.disk), "size": "1Gi"}]},
        }
        self.spec = merged(defaults, spec)
        self.env: dict[str, str] = {
            "DATACACHE_ADMIN_TOKEN": TOKEN,
            "DATACACHE_MEMORY_LIMIT_BYTES": str(POD_MEMORY_LIMIT_BYTES),
        }
        self.node, self.peers = "local", directory / "peers"
        # These follow its address in a peers file.
        self.remarks = ""
        self.program = binary("datacache-agent")
        self.prefix: Sequence[str] = ()
        self.server: Server | None = None

    def add_client(self, name: str, **grants: Any) -> Endpoint:
        client = replace(self.s3, key=f"{name}-key-id", secret=f"{name}-secret-key")
        self.secrets[name] = client.keys
        self.spec["clients"].append({"name": name, "secret": name, **grants})
        return client

    def add_origin(self, bucket: str, store: Store, /, **changes: Any) -> Self:
        """`changes` apply to the store's own settings."""
        self.secrets |= store.secrets
        self.spec.setdefault("origins", []).append({"bucket": bucket, store.kind: merged(store.settings, changes)})
        return self

    def use_tls(self, entries: Mapping[str, str], authority: Path) -> None:
        self.secrets["tls"], self.spec["tls"] = dict(entries), {"secret": "tls"}
        self.s3 = replace(self.s3, url=f"https://127.0.0.1:{self.port}", authority=authority)

    def write(self, **spec: Any) -> None:
        self.spec = merged(self.spec, spec)
        secrets = (secret(name, entries) for name, entries in self.secrets.items())
        self.config.write_text(yaml.safe_dump_all([data_cache("test", self.spec), *secrets]))

    def reload(self, **spec: Any) -> None:
        """Changes the file, and waits for the running agent to apply it."""
        before = self.log().count("applied a new configuration")
        self.write(**spec)
        eventually(lambda: self.log().count("applied a new configuration") > before)

    def start(self, **spec: Any) -> Self:
        self.write(**spec)
        listen = ("--listen", f"127.0.0.1:{self.port}", "--admin-listen", f"127.0.0.1:{self.admin_port}")
        command = [*self.prefix, self.program, "serve", "--config", self.config, *listen]
        if self.peers.exists():
            command += ["--node", self.node, "--peers-file", self.peers]
        self.server = Server(command, self.directory / "log", self.env)  # type: ignore[arg-type]
        self.server.await_port(self.admin_port)
        return self

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int | None:
        server, self.server = self.server, None
        return server.stop(how) if server else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)

    @property
    def admin(self) -> Endpoint:
        return replace(self.s3, url=self.s3.url.replace(f":{self.port}", f":{self.admin_port}"))

    def log(self) -> str:
        return (self.directory / "log").read_text()

    def audit(self) -> list[Any]:
        return audit_lines(self.log())

    def ask(self, route: str, method: str = "GET", **parameters: str) -> Answer:
        return self.admin.send(method, f"/api/{route}?{urlencode(parameters)}", {"Authorization": f"Bearer {TOKEN}"})

    def api(self, route: str, method: str = "GET", **parameters: str) -> Any:
        answer = self.ask(route, method, **parameters)
        assert answer.status == 200, answer
        return json.loads(answer.body)

    def report(self) -> Any:
        return self.api("report")

    def explain(self, path: str) -> Any:
        return self.api("explain", url=f"s3:/{path}")

    def queue_blocks(self) -> dict[str, int]:
        """The queues that hold anything."""
        return {name: queue["blocks"] for name, queue in self.report()["usage"]["queues"].items() if queue["blocks"]}

    def metric(self, name: str) -> float:
        lines = self.admin.send("GET", "/metrics", {}).body.decode().splitlines()
        return float(dict(line.rsplit(" ", 1) for line in lines)[f"datacache_{name}"])

    def settle(self) -> None:
        """Waits until every fill has been stored."""
        eventually(lambda: self.metric("fill_buffer_bytes") == 0)

    def files(self) -> list[Path]:
        return sorted(path for path in self.disk.rglob("*") if path.is_file())

    def disk_bytes(self) -> int:
        return sum(path.stat().st_blocks * 512 for path in self.files())

    def peak_rss_bytes(self) -> int:
        return self._memory_bytes("VmHWM")

    def rss_bytes(self) -> int:
        return self._memory_bytes("VmRSS")

    def _memory_bytes(self, field: str) -> int:
        assert self.server
        status = Path(f"/proc/{self.server.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024
