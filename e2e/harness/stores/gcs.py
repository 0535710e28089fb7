"""A mock of Google Cloud Storage's XML API, written from its reference. No faithful emulator is to be had.

Like the real one, it ignores S3's conditions on a write, and decompresses gzip for a client that does not accept it.
"""

import base64
import gzip
import json
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from email.utils import formatdate
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from harness.proxy import Exchange, Proxy, Response
from harness.s3 import Endpoint
from harness.stores import Store

BUCKET, NODE_TOKEN = "acme-models", "token-of-the-metadata-server"
STORED = ("cache-control", "content-disposition", "content-encoding", "content-language", "content-type")


@dataclass
class Blob:
    data: bytes
    headers: dict[str, str]
    generation: int


class Refusal(Exception):
    def __init__(self, status: int, code: str) -> None:
        self.response = Response.error(status, code)


def _reply(body: bytes = b"", status: int = 200, **headers: str) -> Response:
    return Response(status, {"content-length": str(len(body)), **headers}, [body])


def service_account_key(key: rsa.RSAPrivateKey) -> str:
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    account = {"type": "service_account", "client_email": "agent@acme.example", "private_key_id": "1"}
    return json.dumps({**account, "private_key": pem.decode()})


class Gcs(Store):
    kind, url = "gcs", f"gs://{BUCKET}/"

    def __init__(self, server: Proxy) -> None:
        self.server, server.rule = server, self.answer
        self.key = rsa.generate_private_key(65537, 2048)
        self.settings = {"bucket": BUCKET, "endpoint": server.endpoint.url, "credentialsSecret": "gcs-keys"}
        self.secrets = {"gcs-keys": {"key.json": service_account_key(self.key)}}
        self.blobs: dict[str, Blob] = {}
        # A bucket with versioning keeps these.
        self.noncurrent: dict[tuple[str, int], Blob] = {}
        self.keeps_versions = False
        self.lock = threading.RLock()

    def put(self, key: str, data: bytes, headers: dict[str, str] | None = None) -> bytes:
        with self.lock:
            if self.keeps_versions and (old := self.blobs.get(key)):
                self.noncurrent[key, old.generation] = old
            self.blobs[key] = Blob(data, headers or {}, time.time_ns() // 1000)
        return data

    def get(self, key: str) -> bytes:
        return self.blobs[key].data

    def keys(self, prefix: str) -> list[str]:
        with self.lock:
            return sorted(key for key in self.blobs if key.startswith(prefix))

    def answer(self, exchange: Exchange) -> Response:
        self.server.exchanges.clear()
        url = urlsplit(exchange.path)
        bucket, _, key = unquote(url.path[1:]).partition("/")
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        headers = {name.lower(): value for name, value in exchange.headers.items()}
        try:
            self._authenticate(headers.get("authorization", "").removeprefix("Bearer "))
            if bucket != BUCKET:
                raise Refusal(404, "NoSuchBucket")
            if any(name.startswith("x-amz-") for name in headers):
                raise Refusal(400, "ExcessHeaderValues")
            with self.lock:
                if not key:
                    return self._list(query)
                if exchange.method == "PUT":
                    return self._write(key, query, headers, exchange.body)
                blob = self._find(key, headers.get("x-goog-if-generation-match"), query.get("generation"))
                if exchange.method == "DELETE":
                    del self.blobs[key]
                    return _reply(status=204)
                return self._read(blob, headers)
        except Refusal as refusal:
            return refusal.response

    def _authenticate(self, token: str) -> None:
        """A service account signs its own token."""
        signed, _, signature = token.rpartition(".")
        try:
            if token != NODE_TOKEN:
                decoded = base64.urlsafe_b64decode(signature + "==")
                self.key.public_key().verify(decoded, signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        except (InvalidSignature, ValueError):
            raise Refusal(401, "AuthenticationRequired") from None

    def _find(self, key: str, must_be: str | None, generation: str | None = None) -> Blob:
        blob = self.blobs.get(key)
        if generation and not (blob and blob.generation == int(generation)):
            blob = self.noncurrent.get((key, int(generation)))
        if not blob:
            raise Refusal(404, "NoSuchKey")
        if must_be and int(must_be) != blob.generation:
            raise Refusal(412, "PreconditionFailed")
        return blob

    def _read(self, blob: Blob, asked: dict[str, str]) -> Response:
        headers = {**blob.headers, "x-goog-generation": str(blob.generation), "etag": '"not-a-version"'}
        headers["last-modified"] = formatdate(blob.generation / 1e6, usegmt=True)
        headers["x-goog-stored-content-encoding"] = headers.get("content-encoding", "identity")
        if headers.get("content-encoding") == "gzip" and "gzip" not in asked.get("accept-encoding", ""):
            del headers["content-encoding"]
            return _reply(gzip.decompress(blob.data), 200, **headers)
        if not (span := re.fullmatch(r"bytes=(\d*)-(\d*)", asked.get("range", ""))):
            return _reply(blob.data, 200, **headers)
        size = len(blob.data)
        start = int(span[1]) if span[1] else max(0, size - int(span[2]))
        end = min(size, int(span[2]) + 1) if span[1] and span[2] else size
        if start >= end:
            raise Refusal(416, "InvalidRange")
        headers["content-range"] = f"bytes {start}-{end - 1}/{size}"
        return _reply(blob.data[start:end], 206, **headers)

    def _write(self, key: str, query: dict[str, str], headers: dict[str, str], body: bytes) -> Response:
        if "content-length" not in headers:
            raise Refusal(411, "MissingContentLength")
        must_be = headers.get("x-goog-if-generation-match")
        if must_be and int(must_be) != (self.blobs[key].generation if key in self.blobs else 0):
            raise Refusal(412, "PreconditionFailed")
        stored = {name: value for name, value in headers.items() if name in STORED or name.startswith("x-goog-meta-")}
        if source := headers.get("x-goog-copy-source"):
            name = unquote(source).removeprefix(f"{BUCKET}/")
            blob = self._find(name, headers.get("x-goog-copy-source-if-generation-match"))
            body, stored = blob.data, stored if headers.get("x-goog-metadata-directive") == "REPLACE" else blob.headers
        elif "compose" in query:
            parts = ElementTree.fromstring(body).findall("Component")
            if not 1 <= len(parts) <= 32:
                raise Refusal(400, "InvalidArgument")
            body = b"".join(
                self._find(each.findtext("Name", ""), each.findtext("IfGenerationMatch")).data for each in parts
            )
        self.put(key, body, stored)
        return _reply(b"", 200, **{"x-goog-generation": str(self.blobs[key].generation)})

    def _list(self, query: dict[str, str]) -> Response:
        prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
        done = bytes.fromhex(query.get("continuation-token", "")).decode()
        names: dict[str, str] = {}
        for key in self.keys(prefix):
            blob = self.blobs[key]
            front, found, _ = key[len(prefix) :].partition(delimiter) if delimiter else ("", "", "")
            name = prefix + front + found if found else key
            if key <= query.get("start-after", "") or name <= done:
                continue
            modified = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(blob.generation / 1e6))
            facts = f"<Generation>{blob.generation}</Generation><LastModified>{modified}</LastModified>"
            names[name] = f"<Contents><Key>{escape(key)}</Key>{facts}<Size>{len(blob.data)}</Size></Contents>"
            if found:
                names[name] = f"<CommonPrefixes><Prefix>{escape(name)}</Prefix></CommonPrefixes>"
        page = list(names)[: int(query.get("max-keys", 1000))]
        xml = f"<IsTruncated>{str(len(page) < len(names)).lower()}</IsTruncated>" + "".join(
            map(names.__getitem__, page)
        )
        if len(page) < len(names):
            xml += f"<NextContinuationToken>{page[-1].encode().hex()}</NextContinuationToken>"
        return _reply(
            f"<ListBucketResult xmlns='http://doc.s3.amazonaws.com/2006-03-01'>{xml}</ListBucketResult>".encode()
        )


@contextmanager
def gcs(host: str = "127.0.0.1") -> Iterator[Gcs]:
    with Proxy(Endpoint("", "", ""), host=host) as server:
        yield Gcs(server)
