"""Checks the bytes of every reply, whether or not the test looks at them.

The witness remembers each body that a test puts, by its ETag. A later reply with that ETag must hold those bytes.
"""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from email.message import Message
from typing import NoReturn


class WrongBytes(BaseException):
    """A read gave other bytes than the origin has. This is no `Exception`, so that no retry takes it for "not yet"."""


class Witness:
    def __init__(self) -> None:
        self.is_watching = False
        self.bodies: dict[str, bytes] = {}
        self.failures: list[str] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surrounds one test. It also fails for wrong bytes that a thread saw and told nobody about."""
        self.is_watching = True
        try:
            yield
        finally:
            failures = self.failures
            self.is_watching = False
            self.bodies = {}
            self.failures = []
        if failures:
            raise WrongBytes(failures[0])

    def remember(self, body: bytes) -> None:
        """Call this before the PUT is sent, because another thread may read the object before the PUT returns."""
        if self.is_watching:
            self.bodies[f'"{hashlib.md5(body).hexdigest()}"'] = body

    def check(self, path: str, headers: Message, body: bytes, is_cut_short: bool = False) -> None:
        """Compares the body of a successful GET with what was put under the reply's ETag."""
        whole = self.bodies.get(headers.get("etag", ""))
        if whole is None:
            return
        start, end = 0, len(whole)
        if span := re.match(r"bytes (\d+)-(\d+)/", headers.get("content-range", "")):
            start, end = int(span[1]), int(span[2]) + 1
        if is_cut_short:
            end = min(end, start + len(body))
        if body != whole[start:end]:
            self.fail(f"GET {path}: the {len(body)} bytes from offset {start} are not those of its ETag")

    def fail(self, message: str) -> NoReturn:
        self.failures.append(message)
        raise WrongBytes(message)


WITNESS = Witness()
