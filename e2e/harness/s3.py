"""An S3 endpoint as a client sees it: through boto3, or request by request."""

import hashlib
import http.client
import random
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal
from urllib.parse import quote, urlsplit

import boto3
from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials

from harness.witness import WITNESS

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

KIB, MIB = 1 << 10, 1 << 20
REGION = "us-east-1"


def content(key: str, size: int, version: int = 0) -> bytes:
    """Bytes that differ by key, version and offset."""
    return random.Random(f"{key}/{version}").randbytes(size)


def path_of(bucket: str, key: str) -> str:
    return f"/{bucket}/{quote(key)}"


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def source(self) -> str | None:
        return self.headers.get("x-datacache")

    @property
    def error(self) -> tuple[int, str | None]:
        code = re.search(rb"<Code>(.*?)</Code>", self.body)
        return self.status, code[1].decode() if code else None


class _Signer(S3SigV4Auth):
    """Signs with the payload hash that the caller has set."""

    _modify_request_before_signing = SigV4Auth._modify_request_before_signing  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Endpoint:
    url: str
    key: str
    secret: str
    authority: Path | None = None
    addressing: Literal["auto", "virtual"] = "auto"
    token: str | None = None

    @property
    def address(self) -> str:
        return urlsplit(self.url).netloc

    @property
    def port(self) -> int:
        return int(self.address.rsplit(":")[-1])

    def named(self, host: str) -> "Endpoint":
        """The same server under another name."""
        return replace(self, url=f"{urlsplit(self.url).scheme}://{host}:{self.port}")

    @property
    def keys(self) -> dict[str, str]:
        return {"AWS_ACCESS_KEY_ID": self.key, "AWS_SECRET_ACCESS_KEY": self.secret}

    @property
    def env(self) -> dict[str, str]:
        trust = {"AWS_CA_BUNDLE": str(self.authority)} if self.authority else {}
        return {**self.keys, "AWS_ENDPOINT_URL": self.url, "AWS_REGION": REGION, **trust}

    @cached_property
    def boto(self) -> "S3Client":
        """A client that never retries, so that no failure goes unseen."""
        return boto3.client(
            "s3",
            endpoint_url=self.url,
            aws_access_key_id=self.key,
            aws_secret_access_key=self.secret,
            aws_session_token=self.token,
            region_name=REGION,
            verify=str(self.authority) if self.authority else None,
            config=Config(
                signature_version="s3v4",
                retries={"total_max_attempts": 1},
                max_pool_connections=64,
                s3={"addressing_style": self.addressing},
            ),
        )

    def connect(self) -> http.client.HTTPConnection:
        if self.url.startswith("https:"):
            context = ssl.create_default_context(cafile=self.authority)
            return http.client.HTTPSConnection(self.address, timeout=120, context=context)
        return http.client.HTTPConnection(self.address, timeout=120)

    def sign(self, method: str, path: str, headers: Mapping[str, str], body: bytes = b"") -> dict[str, str]:
        headers = {"x-amz-content-sha256": hashlib.sha256(body).hexdigest(), **headers}
        request = AWSRequest(method, self.url + path, headers=headers)
        _Signer(Credentials(self.key, self.secret, self.token), "s3", REGION).add_auth(request)
        return dict(request.headers.items())

    def open(self, method: str, path: str, headers: Mapping[str, str], body: bytes = b"") -> http.client.HTTPResponse:
        """Sends the request exactly as given, on a connection that closes with the response."""
        connection = self.connect()
        connection.request(method, path, body or None, {"Connection": "close", **headers})
        return connection.getresponse()

    def send(self, method: str, path: str, headers: Mapping[str, str], body: bytes = b"") -> Answer:
        """Sends the request and reads its answer. The witness checks an object's bytes, even if they break off."""
        with self.open(method, path, headers, body) as response:
            has_object = method == "GET" and response.status in (200, 206)
            try:
                received = response.read()
            except http.client.IncompleteRead as cut:
                if has_object:
                    WITNESS.check(path, response.headers, cut.partial, is_cut_short=True)
                raise
        if has_object:
            WITNESS.check(path, response.headers, received)
        return Answer(response.status, response.headers, received)

    def request(self, method: str, path: str, body: bytes = b"", **headers: str) -> Answer:
        """A signed request. An underscore in a header's name stands for a dash."""
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        if method == "PUT":
            WITNESS.remember(body)
        return self.send(method, path, self.sign(method, path, named, body), body)

    def get(self, path: str, **headers: str) -> Answer:
        return self.request("GET", path, b"", **headers)

    def read(self, path: str, *versions: bytes) -> Answer:
        """A GET that must give one of `versions` whole. Use it inside a retry, which would swallow an `assert`."""
        answer = self.get(path)
        if answer.status != 200 or answer.body not in versions:
            WITNESS.fail(f"GET {path} gave none of the expected versions: {answer.status} {answer.body[:200]!r}")
        return answer

    def stream(self, path: str) -> http.client.HTTPResponse:
        return self.open("GET", path, self.sign("GET", path, {}))

    def put(self, path: str, body: bytes) -> bytes:
        answer = self.request("PUT", path, body)
        assert answer.status == 200, answer
        return body
