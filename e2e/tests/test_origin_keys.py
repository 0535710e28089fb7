"""The agent's keys for the origin expire, their source fails, and clocks differ.

The origin here is a mock of what AWS's reference says, in front of the real one.
"""

import json
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from harness.process import eventually
from harness.proxy import Response
from harness.s3 import KIB


class KeySource:
    """A `credential_process`, and an origin that takes only the keys in `valid`."""

    def __init__(self, directory):
        self.file, self.config, self.valid = directory / "keys", directory / "aws", set()
        self.config.write_text(f"[default]\ncredential_process = cat {self.file}\n")

    def issue(self, name, hours=1):
        expiry = (datetime.now(UTC) + timedelta(hours=hours)).isoformat()
        keys = {"AccessKeyId": name, "SecretAccessKey": "secret", "SessionToken": "token", "Expiration": expiry}
        self.file.write_text(json.dumps({"Version": 1, **keys}))
        self.valid = {name}

    def rule(self, exchange):
        if exchange.access_key_id not in self.valid:
            return Response.error(400, "ExpiredToken")
        return exchange.signed_anew().forward()


@pytest.fixture
def source(scratch, proxy):
    source = KeySource(scratch)
    proxy.rule = source.rule
    return source


@pytest.fixture
def start(new_agent, proxy, source):
    def start(**spec):
        agent = new_agent(proxy.endpoint, origin={"credentialsSecret": None}, **spec)
        agent.env["AWS_CONFIG_FILE"] = str(source.config)
        return agent.start()

    return start


@pytest.mark.parametrize("method", ["GET", "HEAD", "PUT"])
def test_keys_that_expire_early_are_renewed_at_once(start, source, stored, method):
    source.issue("first")
    agent, (path, data), (other, _) = start(), stored(10), stored(10, "other")
    assert agent.s3.get(path).body == data
    source.issue("second")
    assert agent.s3.request(method, other).status == 200


def test_a_stream_cannot_be_sent_again_so_its_client_is_told_to(start, source, stored):
    source.issue("first")
    agent, (path, _) = start(), stored(10)
    agent.s3.get(path)
    source.issue("second")
    assert [agent.s3.request("PUT", path, bytes(100 * KIB)).status for _ in range(2)] == [503, 200]


def test_the_last_keys_stay_in_use_past_their_expiry_and_then_stale_if_error_applies(start, source, stored):
    source.issue("old", hours=-1)
    agent = start(consistency={"maxStaleness": "1ms", "staleIfError": "1h"})
    (path, data), (second, _), (cold, cold_data) = stored(10), stored(10, "second"), stored(10, "cold")
    assert agent.s3.get(path).body == data
    source.file.unlink()
    eventually(lambda: agent.s3.read(path, data) and "cannot get credentials" in agent.log())
    assert agent.s3.get(second).status == 200 and agent.metric("stale_reads_total") == 0

    source.valid.clear()
    assert agent.s3.get(path).body == data and agent.metric("stale_reads_total") == 1
    answer = agent.s3.get(cold)
    assert answer.status == 503 and b"credentials" in answer.body
    source.issue("new")
    assert eventually(lambda: (answer := agent.s3.get(cold)).status == 200 and answer).body == cold_data


@pytest.mark.parametrize("method", ["GET", "HEAD", "PUT"])
@pytest.mark.parametrize("minutes", [-40, 40])
def test_the_agent_follows_the_origins_clock(agent, proxy, stored, method, minutes):
    def by_its_own_clock(exchange):
        now = datetime.now(UTC) + timedelta(minutes=minutes)
        if abs(datetime.fromisoformat(exchange.headers["x-amz-date"]) - now) > timedelta(minutes=15):
            return Response.error(403, "RequestTimeTooSkewed", date=format_datetime(now, usegmt=True))
        return exchange.signed_anew().forward()

    proxy.rule = by_its_own_clock
    assert agent.s3.request(method, stored(10)[0]).status == 200
    assert len(proxy.take()) == 2 and "clock" in agent.log()


def test_a_clock_that_cannot_be_corrected_is_named(agent, proxy, stored):
    proxy.rule = lambda _: Response.error(403, "RequestTimeTooSkewed")
    answer = agent.s3.get(stored(10)[0])
    assert answer.status == 503 and b"clock" in answer.body and "clock" in agent.report()["originError"]
