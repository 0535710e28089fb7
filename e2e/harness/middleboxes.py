"""What stands on the way in real networks: nginx as an ingress, and Tinyproxy as a forward proxy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from harness.certificates import Authority
from harness.process import CACHE, Server, free_port
from harness.s3 import Endpoint

DEBIAN = CACHE / "debian/usr"
INGRESS = """
daemon off; master_process off; pid {directory}/pid; error_log stderr;
events {{}}
http {{
  access_log off; client_max_body_size 0;
  client_body_temp_path {directory}; proxy_temp_path {directory}; fastcgi_temp_path {directory};
  uwsgi_temp_path {directory}; scgi_temp_path {directory};
  server {{
    listen 127.0.0.1:{port} ssl;
    ssl_certificate {certificates}/tls.crt; ssl_certificate_key {certificates}/tls.key;
    location / {{ proxy_pass {agent}; proxy_http_version 1.1; proxy_set_header Host $host; {more} }}
  }}
}}
"""


@contextmanager
def ingress(directory: Path, agent: Endpoint, authority: Authority, domain: str, more: str) -> Iterator[Endpoint]:
    """It ends TLS, and drops the port from Host. `more` is more of nginx's directives."""
    directory.mkdir()
    authority.issue(f"DNS:{domain},DNS:*.{domain}")
    port, config = free_port(), directory / "nginx.conf"
    config.write_text(
        INGRESS.format(directory=directory, port=port, certificates=authority.directory, agent=agent.url, more=more)
    )
    with Server([DEBIAN / "sbin/nginx", "-e", "stderr", "-c", config], directory / "log").await_port(port):
        yield replace(agent, url=f"https://{domain}:{port}", authority=authority.certificate)


@contextmanager
def forward_proxy(directory: Path, prefix: Sequence[str], username: str, password: str) -> Iterator[str]:
    """Yields its URL."""
    directory.mkdir()
    port, config = free_port(), directory / "tinyproxy.conf"
    config.write_text(f"Listen 127.0.0.1\nPort {port}\nTimeout 60\nBasicAuth {username} {password}\n")
    with Server([*prefix, DEBIAN / "bin/tinyproxy", "-d", "-c", config], directory / "log").await_port(port):
        yield f"http://127.0.0.1:{port}"
