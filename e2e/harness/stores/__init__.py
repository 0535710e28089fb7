"""The stores that an entry of `spec.origins` can name, each with a client of its own that bypasses the agent."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any


class Store(ABC):
    """One bucket's worth of a store."""

    kind: str
    settings: dict[str, Any]
    secrets: dict[str, Mapping[str, str | bytes]]
    # How the store's own clients name the top of the bucket.
    url: str

    @abstractmethod
    def put(self, key: str, data: bytes) -> bytes:
        """Returns `data`."""

    @abstractmethod
    def get(self, key: str) -> bytes: ...

    @abstractmethod
    def keys(self, prefix: str) -> list[str]:
        """All that lies below a directory, with what the agent hides."""
