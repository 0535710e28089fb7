"""What the agent is measured against. The caches read a public bucket, and none checks a signature."""

import socket
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from harness.process import Server, binary, free_port
from harness.s3 import Endpoint

# A listing has a query, and is not cached. tcp_nopush would stall each slice by 40 ms.
NGINX = """
daemon off; pid {directory}/pid; error_log stderr; worker_processes {workers};
events {{ worker_connections 4096; }}
http {{
  access_log off; sendfile on; tcp_nopush off; keepalive_requests 100000000; open_file_cache max=1000;
  proxy_temp_path {directory}/temp; client_body_temp_path {directory}/temp; fastcgi_temp_path {directory}/temp;
  uwsgi_temp_path {directory}/temp; scgi_temp_path {directory}/temp;
  proxy_cache_path {directory}/cache keys_zone=objects:16m max_size=4g inactive=1d use_temp_path=off;
  upstream origin {{ server {origin}; keepalive 64; }}
  server {{
    listen 127.0.0.1:{port} {tls};
    proxy_http_version 1.1;
    location ~ ^/[^/]+/. {{
      slice 1m;
      proxy_cache objects; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1d; proxy_cache_lock on;
      proxy_set_header Range $slice_range; proxy_set_header Authorization ""; proxy_set_header Connection "";
      proxy_pass http://origin;
    }}
    location / {{ proxy_set_header Authorization ""; proxy_set_header Connection ""; proxy_pass http://origin; }}
  }}
}}
"""
VARNISH = """
vcl 4.1;
backend origin {{ .host = "{origin}"; }}
sub vcl_recv {{ unset req.http.Authorization; {listings} }}
sub vcl_backend_response {{ set beresp.ttl = 1d; }}
"""


@contextmanager
def scratch() -> Iterator[Path]:
    """A directory that the peers' unprivileged workers can enter."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@contextmanager
def nginx(
    origin: Endpoint, prefix: Sequence[str] = (), workers: int = 1, tls: Mapping[str, str] | None = None
) -> Iterator[Endpoint]:
    """Without a `prefix` that pins it, it has a worker for each core. `tls` has the entries of a TLS Secret."""
    with scratch() as directory:
        port, config = free_port(), directory / "nginx.conf"
        for name, text in (tls or {}).items():
            (directory / name).write_text(text)
        ssl = (
            f"ssl; ssl_protocols TLSv1.3; ssl_certificate {directory}/tls.crt; ssl_certificate_key {directory}/tls.key"
        )
        settings = {"port": port, "workers": workers if prefix else "auto", "tls": ssl if tls else ""}
        config.write_text(NGINX.format(directory=directory, origin=origin.address, **settings))
        with Server([*prefix, "nginx", "-e", "stderr", "-c", config], directory / "log").await_port(port):
            yield replace(origin, url=f"{'https' if tls else 'http'}://127.0.0.1:{port}")


@contextmanager
def varnish(origin: Endpoint, prefix: Sequence[str] = (), caches_listings: bool = False) -> Iterator[Endpoint]:
    with scratch() as directory:
        port, config = free_port(), directory / "cache.vcl"
        listings = "" if caches_listings else 'if (req.url ~ "[?]") { return (pass); }'
        config.write_text(VARNISH.format(origin=origin.address, listings=listings))
        options = [
            "-F",
            "-a",
            f"127.0.0.1:{port}",
            "-T",
            "none",
            "-f",
            str(config),
            "-n",
            f"{directory}/state",
            "-s",
            "malloc,1g",
        ]
        with Server([*prefix, "varnishd", *options], directory / "log").await_port(port):
            yield replace(origin, url=f"http://127.0.0.1:{port}")


@contextmanager
def cachey(program: str, origin: Endpoint, prefix: Sequence[str]) -> Iterator[Endpoint]:
    """In memory. It has an API of its own: GET /fetch/BUCKET/KEY, with a range."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise RuntimeError("cachey listens on every address, so it runs only in a network namespace; use e2e/bench")
    with scratch() as directory:
        port = free_port()
        with Server(
            [*prefix, program, "--port", str(port), "--memory", "1GiB"], directory / "log", origin.env
        ) as server:
            server.await_port(port)
            yield replace(origin, url=f"http://127.0.0.1:{port}")


@contextmanager
def bare_server(prefix: Sequence[str] = (), mebibytes: int = 64, options: Sequence[str] = ()) -> Iterator[Endpoint]:
    """It has the objects /lake/SIZE/NUMBER, for sizes up to `mebibytes`."""
    with scratch() as directory:
        port = free_port()
        command: list[str | Path] = [*prefix, binary("bare-server"), f"127.0.0.1:{port}", str(mebibytes), *options]
        with Server(command, directory / "log").await_port(port):
            yield Endpoint(f"http://127.0.0.1:{port}", "any-key-id", "any-secret-key")


@contextmanager
def slow_link(origin: Endpoint, directory: Path) -> Iterator[Endpoint]:
    """The origin, 30 ms and 100 MB/s a connection away."""
    port = free_port()
    with Server([binary("slow-link"), f"127.0.0.1:{port}", origin.address], directory / "link.log") as link:
        link.await_port(port)
        yield replace(origin, url=f"http://127.0.0.1:{port}")


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)
