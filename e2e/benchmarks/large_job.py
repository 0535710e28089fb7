"""The operator's memory for a job of a thousand objects and of a million. It runs inside `e2e/cluster/run`."""

import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from benchmarks.peers import print_table
from harness.agent import data_cache, secret
from harness.cluster import HOST, Namespace, require_own_cluster, warm_up_job
from harness.process import ROOT, run
from harness.s3 import Endpoint, content

PAGE = 1000


class Listings(BaseHTTPRequestHandler):
    """The prefix `N/` has N objects of 1 KiB, which only a listing knows of."""

    protocol_version = "HTTP/1.1"

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def do_GET(self) -> None:
        query = {name: value for name, (value,) in parse_qs(urlsplit(self.path).query).items()}
        prefix, first = query["prefix"], int(query.get("continuation-token", 0))
        count, tags = int(prefix.strip("/")), content(prefix, 16 * PAGE, first).hex()
        entries = "".join(
            f"<Contents><Key>{prefix}dt={first}/part-{tag}.parquet</Key><Size>1024</Size><ETag>{tag}</ETag></Contents>"
            for tag in (tags[at : at + 32] for at in range(0, len(tags), 32))
        )
        more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{first + PAGE}</NextContinuationToken>"
        body = f"<ListBucketResult>{entries}{more if first + PAGE < count else ''}</ListBucketResult>".encode()
        self.wfile.write(f"HTTP/1.1 200 OK\r\ncontent-length: {len(body)}\r\n\r\n".encode() + body)


def peak_mib(program: str) -> str:
    """The greatest of the processes that run `program` in the cluster's pods."""
    peaks = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if (process / "cmdline").read_bytes().startswith(f"/usr/local/bin/{program}".encode()):
                peaks.append(int((process / "status").read_text().split("VmHWM:")[1].split()[0]))
    return f"{max(peaks) / 1024:.0f} MiB"


def main() -> None:
    require_own_cluster()
    run(ROOT / "e2e/cluster/install")
    server, lake = ThreadingHTTPServer((HOST, 0), Listings), Namespace("default")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    origin = Endpoint(f"http://{HOST}:{server.server_port}", "id", "secret")
    spec = {"origin": {"endpoint": origin.url, "credentialsSecret": "keys"}}
    lake.apply(
        secret("keys", origin.keys), data_cache("analytics", {**spec, "clients": [{"name": "all", "read": ["s3://"]}]})
    )
    lake.await_ready("analytics")
    rows = []
    for count in (1000, 1_000_000):
        since = time.monotonic()
        lake.apply(warm_up_job(f"job-{count}", {"location": f"s3://lake/{count}/"}, dryRun=True))
        lake.kubectl("wait", "--for=condition=Complete", f"warmupjob/job-{count}", "--timeout=600s")
        assert lake.get("warmupjob", f"job-{count}")["status"]["totalObjects"] == count
        rows.append(
            [
                f"{count:,}",
                f"{time.monotonic() - since:.0f} s",
                *map(peak_mib, ("datacache-operator", "datacache-agent")),
            ]
        )
    print_table(["Objects", "Time", "Operator, peak RSS", "Leading agent, peak RSS"], rows)


if __name__ == "__main__":
    main()
