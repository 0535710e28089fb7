"""datacache-query as a process, beside an agent."""

import base64
import json
import math
import signal
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Self

import pyarrow
import pyarrow.parquet

from harness.agent import TOKEN, Agent
from harness.process import Server, binary, eventually, free_port
from harness.s3 import Answer, Endpoint

Row = tuple[Any, ...]
ARROW = "application/vnd.apache.arrow.stream"


def basic(client: Endpoint) -> dict[str, str]:
    token = {"x-amz-security-token": client.token} if client.token else {}
    return {"Authorization": f"Basic {base64.b64encode(f'{client.key}:{client.secret}'.encode()).decode()}", **token}


class Queries:
    """The query port of one node. Its keys are a client's."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint

    def post(self, sql: str | bytes, parameters: str = "", **headers: str) -> Answer:
        named = basic(self.endpoint) | {name.replace("_", "-"): value for name, value in headers.items()}
        return self.endpoint.send(
            "POST", f"/api/query{parameters}", named, sql.encode() if isinstance(sql, str) else sql
        )

    def ask(self, sql: str, cache: bool = True) -> Any:
        answer = self.post(sql, "" if cache else "?cache=false")
        assert answer.status == 200, (sql, answer.body)
        return json.loads(answer.body, parse_float=Decimal)

    def rows(self, sql: str, cache: bool = True) -> list[Row]:
        answer = self.post(sql, "" if cache else "?cache=false", accept=ARROW)
        assert answer.status == 200, (sql, answer.body)
        return list(
            zip(
                *(column.to_pylist() for column in pyarrow.ipc.open_stream(answer.body).read_all().columns), strict=True
            )
        )

    def files(self, sql: str) -> tuple[int, int]:
        """Runs it, and returns how many files' results were cached, and how many files were read."""
        profile = self.ask(sql)["profile"]
        return profile["probe"]["files"], profile["scan"]["files"]

    def refusal(self, sql: str | bytes) -> tuple[int, str]:
        answer = self.post(sql)
        assert answer.status != 200, sql
        return answer.status, json.loads(answer.body)["error"]

    def admin(self, method: str, route: str) -> Any:
        answer = self.endpoint.send(method, f"/api/query_cache/{route}", {"Authorization": f"Bearer {TOKEN}"})
        assert answer.status == 200, answer
        return json.loads(answer.body)

    def metric(self, name: str) -> float:
        lines = self.endpoint.send("GET", "/metrics", {}).body.decode().splitlines()
        return float(dict(line.rsplit(" ", 1) for line in lines)[f"datacache_query_{name}"])

    def as_client(self, client: Endpoint) -> "Queries":
        return Queries(replace(self.endpoint, key=client.key, secret=client.secret, token=client.token))


class QueryServer(Queries):
    def __init__(self, agent: Agent, *options: str) -> None:
        port, self.agent, self.log = free_port(), agent, agent.directory / "query.log"
        super().__init__(replace(agent.s3, url=agent.s3.url.replace(f":{agent.port}", f":{port}")))
        places = (f"--config={agent.config}", f"--agent={agent.s3.url}", f"--listen=127.0.0.1:{port}")
        self.postgres_port = free_port()
        options = (f"--postgres-listen=127.0.0.1:{self.postgres_port}", *options)
        self.server = Server([str(binary("datacache-query")), *places, *options], self.log, agent.env).await_port(port)

    def postgres(self, client: Endpoint | None = None) -> dict[str, Any]:
        """The parameters of a connection to the PostgreSQL port, as libpq names them."""
        keys = client or self.endpoint
        token = {"options": f"-c datacache.session_token={keys.token}"} if keys.token else {}
        place = {"host": "127.0.0.1", "port": self.postgres_port, "dbname": "datacache"}
        return {**place, "user": keys.key, "password": keys.secret, **token}

    def reload(self, **spec: Any) -> None:
        before = self.log.read_text().count("applied a new configuration")
        self.agent.reload(**spec)
        eventually(lambda: self.log.read_text().count("applied a new configuration") > before)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.server.stop(signal.SIGKILL)
        assert "panicked" not in self.log.read_text(), self.log.read_text()[-3000:]


def parquet(columns: Mapping[str, Any] | pyarrow.Table, **options: Any) -> bytes:
    file = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.table(columns), file, **options)
    return bytes(file.getvalue())


def _is_close(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, datetime) != isinstance(theirs, datetime) and isinstance(ours, date):
        return bool(str(ours).removesuffix(" 00:00:00") == str(theirs).removesuffix(" 00:00:00"))
    if None in (ours, theirs) or not any(isinstance(value, float) for value in (ours, theirs)):
        return bool(ours == theirs)
    # Where DuckDB divides decimals it gives a float, and DataFusion a decimal that is cut to its scale.
    last_digit = 10.0 ** int(ours.as_tuple().exponent) if isinstance(ours, Decimal) else 1e-9
    return math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=last_digit) or math.isnan(ours) and math.isnan(theirs)


def assert_same(ours: Sequence[Row], theirs: Sequence[Row], about: str) -> None:
    """The same rows in the same order."""
    assert len(ours) == len(theirs), (about, ours[:20], theirs[:20])
    for left, right in zip(ours, theirs, strict=True):
        assert all(_is_close(*pair) for pair in zip(left, right, strict=True)), (about, left, right)


def stage_files(profile: Mapping[str, Any]) -> list[int]:
    return [profile[stage]["files"] for stage in ("probe", "populate", "passthrough")]
