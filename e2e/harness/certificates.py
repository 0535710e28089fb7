"""A private certificate authority."""

import ssl
from pathlib import Path

from harness.process import run

NEW_CERTIFICATE = ("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")


class Authority:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True)
        self.directory, self.certificate, self.key = directory, directory / "ca.crt", directory / "ca.key"
        usage = ("-addext", "keyUsage=critical,keyCertSign")
        run(*NEW_CERTIFICATE, "-keyout", self.key, "-out", self.certificate, "-subj", "/CN=test authority", *usage)

    def issue(self, names: str = "IP:127.0.0.1") -> dict[str, str]:
        """The entries of a TLS Secret."""
        key, certificate = self.directory / "tls.key", self.directory / "tls.crt"
        issuer = ("-CA", str(self.certificate), "-CAkey", str(self.key))
        extensions = ("-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName={names}")
        run(*NEW_CERTIFICATE, "-keyout", key, "-out", certificate, "-subj", "/CN=test server", *issuer, *extensions)
        return {"tls.crt": certificate.read_text(), "tls.key": key.read_text()}

    def server_context(self, names: str = "IP:127.0.0.1") -> ssl.SSLContext:
        self.issue(names)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.directory / "tls.crt", self.directory / "tls.key")
        return context
