"""nginx and Varnish as caches of a public bucket. Neither checks a signature."""

import tempfile
from collections.abc import Iterator, Sequence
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
    listen 127.0.0.1:{port};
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
sub vcl_recv {{ unset req.http.Authorization; if (req.url ~ "[?]") {{ return (pass); }} }}
sub vcl_backend_response {{ set beresp.ttl = 1d; }}
"""


@contextmanager
def scratch() -> Iterator[Path]:
    """A directory that the peers' unprivileged workers can enter."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@contextmanager
def nginx(origin: Endpoint, prefix: Sequence[str] = ()) -> Iterator[Endpoint]:
    """A `prefix` pins it to one core, and then it has one worker."""
    with scratch() as directory:
        port, config = free_port(), directory / "nginx.conf"
        config.write_text(
            NGINX.format(directory=directory, origin=origin.address, port=port, workers=1 if prefix else "auto")
        )
        with Server([*prefix, "nginx", "-e", "stderr", "-c", config], directory / "log").await_port(port):
            yield replace(origin, url=f"http://127.0.0.1:{port}")


@contextmanager
def varnish(origin: Endpoint, prefix: Sequence[str] = ()) -> Iterator[Endpoint]:
    with scratch() as directory:
        port, config = free_port(), directory / "cache.vcl"
        config.write_text(VARNISH.format(origin=origin.address))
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
def slow_link(origin: Endpoint, directory: Path) -> Iterator[Endpoint]:
    """The origin, 30 ms and 100 MB/s a connection away."""
    port = free_port()
    with Server([binary("slow-link"), f"127.0.0.1:{port}", origin.address], directory / "link.log") as link:
        link.await_port(port)
        yield replace(origin, url=f"http://127.0.0.1:{port}")


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print(f"| {' | '.join(row)} |")
