"""The harness lets no wrong byte pass, and runs the agent as users do."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from harness.process import binary, eventually, first_result, run
from harness.proxy import Response
from harness.witness import WITNESS, Witness, WrongBytes


def flip_first_byte(exchange):
    response = exchange.forward()
    (body,) = response.pieces
    response.pieces = [bytes([body[0] ^ 1]) + body[1:]]
    return response


def flip_and_break_off(exchange):
    response = flip_first_byte(exchange)
    response.pieces = [response.pieces[0][:5]]
    return response


@pytest.mark.parametrize("damage", [flip_first_byte, flip_and_break_off])
@pytest.mark.parametrize("headers", [{}, {"range": "bytes=20-39"}])
def test_a_wrong_byte_ends_a_retry_that_looks_only_at_the_status(proxy, stored, damage, headers):
    path, _ = stored(100)

    def succeeds():
        with suppress(Exception):
            return proxy.endpoint.get(path, **headers).status in (200, 206)

    proxy.once(damage)
    with pytest.raises(WrongBytes):
        eventually(succeeds)
    assert succeeds(), "a second try would have passed"
    WITNESS.failures.clear()


def test_a_wait_for_a_new_version_allows_only_the_versions_that_it_names(proxy, stored):
    path, old = stored(10)
    _, new = stored(10, version=1)
    assert proxy.endpoint.read(path, old, new).body == new
    with pytest.raises(WrongBytes):
        eventually(lambda: proxy.endpoint.read(path, old))
    proxy.once(lambda _: Response.error(503, "SlowDown"))
    with pytest.raises(WrongBytes, match="503"):
        eventually(lambda: proxy.endpoint.read(path, old, new))
    WITNESS.failures.clear()


def test_a_wrong_byte_in_a_thread_that_nobody_asks_fails_the_test():
    witness = Witness()
    headers = {"etag": f'"{hashlib.md5(b"right").hexdigest()}"'}
    with pytest.raises(WrongBytes), witness.watching(), ThreadPoolExecutor() as pool:
        witness.remember(b"right")
        pool.submit(witness.check, "/lake/a", headers, b"wrong")


def test_an_empty_result_is_not_retried():
    results = iter([[], ["right"]])
    assert first_result(lambda: next(results)) == []


def test_the_agent_has_the_products_defaults_except_for_its_origin_clients_and_disk(new_agent, origin):
    def spec_of(agent):
        agent.write()
        return json.loads(run(binary("datacache-agent"), "check", "--config", agent.config))

    usual, minimal = new_agent(origin), new_agent(origin)
    minimal.spec = {name: usual.spec[name] for name in ("origin", "clients")}
    minimal.spec["blockCache"] = {"disks": usual.spec["blockCache"]["disks"]}
    assert spec_of(usual) == spec_of(minimal)
