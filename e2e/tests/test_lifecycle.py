"""Configuration, the admin port, TLS, limits and stopping."""

import datetime
import http.client
import json
import resource
import signal
import socket
import ssl
import subprocess
from contextlib import ExitStack
from dataclasses import replace

import pytest

from harness.certificates import Authority
from harness.process import binary, eventually, free_port
from harness.proxy import Proxy
from harness.s3 import KIB, MIB


def run_agent(*arguments):
    return subprocess.run([binary("datacache-agent"), *arguments], capture_output=True, text=True, timeout=30)


def test_check_prints_the_defaults_and_touches_nothing(new_agent, origin):
    agent = new_agent(origin)
    agent.write()
    assert json.loads(run_agent("check", "--config", agent.config).stdout)["blockCache"]["blockSize"] == "1Mi"
    assert not agent.disk.exists()


@pytest.mark.parametrize("command", ["check", "serve"])
def test_an_invalid_manifest_is_refused_with_the_field_the_value_and_what_is_allowed(new_agent, origin, command):
    for spec, parts in [
        ({"blockCache": {"blockSize": "1Ki"}}, ["spec.blockCache.blockSize", "1Ki", "64Ki to 16Mi"]),
        ({"tls": {"secret": "gone"}}, ["spec.tls.secret", "gone", "does not exist"]),
    ]:
        agent = new_agent(origin, **spec)
        agent.write()
        done = run_agent(command, "--config", agent.config)
        assert done.returncode == 1 and all(part in done.stderr for part in parts), done.stderr


def test_a_bad_reload_keeps_the_last_good_configuration(agent, stored):
    path, data = stored(10)
    agent.write(pageCache={"size": "lots"})
    assert "spec.pageCache.size" in eventually(lambda: agent.report().get("configError"))
    assert agent.s3.get(path).body == data
    agent.reload(pageCache={"size": "1Mi"})
    assert "configError" not in agent.report()
    assert (agent.metric("page_cache_capacity_bytes"), agent.metric("config_reload_failures_total")) == (MIB, 1)


def test_a_reload_resizes_the_disk_and_changes_the_block_size(agent, stored):
    path, data = stored(20 * MIB)
    agent.s3.get(path)
    agent.settle()
    agent.reload(blockCache={"disks": [{"path": str(agent.disk), "size": "5Mi"}]})
    eventually(lambda: 0 < agent.disk_bytes() <= 5 * MIB)
    agent.reload(blockCache={"blockSize": "256Ki"})
    assert agent.s3.get(path).body == data


def test_rotated_keys_take_effect_without_a_restart(agent, origin, stored):
    (path, data), (cold, _), old = stored(10), stored(10, "cold"), agent.s3
    agent.s3.get(path)
    new = replace(old, secret="rotated")
    agent.secrets |= {"client-keys": new.keys, "origin-keys": replace(origin, secret="wrong").keys}
    agent.reload()
    assert (old.get(path).status, new.get(path).body, new.get(cold).status) == (403, data, 503)
    agent.secrets["origin-keys"] = origin.keys
    agent.reload()
    assert new.get(cold).status == 200


def test_without_a_secret_the_sdks_chain_supplies_the_origins_keys(new_agent, origin, stored):
    agent, (path, data) = new_agent(origin, origin={"credentialsSecret": None}), stored(10)
    answer = agent.start().s3.get(path)
    assert answer.status == 503 and b"credentialsSecret" in answer.body
    agent.stop()
    agent.env |= origin.keys
    assert agent.start().s3.get(path).body == data


def test_temporary_credentials_are_renewed_without_holding_up_reads(new_agent, origin, scratch, stored):
    """They expire within the margin for renewal, and the second call on their source hangs."""
    expiry = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=200)).isoformat()
    keys = {"Version": 1, "AccessKeyId": origin.key, "SecretAccessKey": origin.secret, "Expiration": expiry}
    (scratch / "keys").write_text(json.dumps(keys))
    (scratch / "source").write_text(
        f"cd {scratch}; [ -e once ] && touch twice && sleep 3 && touch ended; touch once; cat keys"
    )
    (scratch / "aws").write_text(f"[default]\ncredential_process = sh {scratch}/source\n")
    agent, (path, data) = new_agent(origin, origin={"credentialsSecret": None}, enabled=False), stored(10)
    agent.env["AWS_CONFIG_FILE"] = str(scratch / "aws")
    agent.start()
    while not (scratch / "twice").exists():
        assert agent.s3.get(path).body == data
    assert agent.s3.get(path).body == data and not (scratch / "ended").exists()


def test_an_unreachable_origin_is_an_s3_error_and_is_reported(new_agent, origin):
    agent = new_agent(replace(origin, url=f"http://127.0.0.1:{free_port()}")).start()
    for method, path in [("GET", "/lake/a"), ("PUT", "/lake/a"), ("GET", "/lake")]:
        assert agent.s3.request(method, path).error == (503, "ServiceUnavailable")
    assert "refused" in agent.report()["originError"]
    assert agent.admin.send("GET", "/readyz", {}).status == 200


def test_the_admin_api_needs_its_token_and_tells_the_truth(agent, stored):
    path, _ = stored(1000)
    for _ in range(4):
        agent.s3.get(path)
    agent.settle()
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert agent.admin.send("GET", "/api/report", headers).status == 401
    assert agent.admin.send("GET", "/healthz", {}).status == 200
    usage = agent.report()["usage"]
    assert (usage["hitPercent"], usage["originBytes"], usage["capacityBytes"]) == (75, 1000, 1024 * MIB)
    assert agent.metric('requests_total{operation="get",status="2xx"}') == 4
    assert agent.metric('served_bytes_total{source="memory"}') == 3000
    assert agent.metric('get_first_byte_seconds_bucket{le="+Inf"}') == 4
    assert all("level" in json.loads(line) for line in agent.log().splitlines())


def test_a_stop_finishes_the_replies_in_flight(agent, stored):
    path, data = stored(40 * MIB)
    idle = agent.s3.connect()
    idle.connect()
    with agent.s3.stream(path) as response:
        start = response.read(KIB)
        agent.server.process.send_signal(signal.SIGTERM)
        eventually(lambda: agent.admin.send("GET", "/readyz", {}).status == 503)
        assert start + response.read() == data
    assert agent.server.process.wait(15) == 0


def test_tls_covers_both_ports_and_follows_a_rotation(new_agent, origin, authority, scratch, stored):
    agent, (path, data) = new_agent(origin), stored(MIB)
    agent.use_tls(authority.issue(), authority.certificate)
    before = agent.start().s3
    assert before.get(path).body == data and agent.report()["node"] == "local"
    for endpoint in (agent.s3, agent.admin):
        with pytest.raises((OSError, http.client.HTTPException)):
            replace(endpoint, url=endpoint.url.replace("https", "http")).get("/healthz")

    other = Authority(scratch / "other")
    agent.use_tls(other.issue(), other.certificate)
    agent.reload()
    assert agent.s3.get(path).body == data
    with pytest.raises(ssl.SSLCertVerificationError):
        before.get(path)
    agent.secrets["tls"]["tls.key"] = authority.issue()["tls.key"]
    agent.write()
    assert "do not make a pair" in eventually(lambda: agent.report().get("configError"))


def test_an_https_origin_is_trusted_only_through_its_authority(new_agent, origin, authority, stored):
    path, data = stored(10)
    with Proxy(origin, authority.server_context()) as secure:
        agent = new_agent(secure.endpoint).start()
        assert agent.s3.get(path).status == 503 and "certificate" in agent.report()["originError"]
        agent.secrets["ca"] = {"ca.crt": authority.certificate.read_text()}
        agent.reload(origin={"caSecret": "ca"})
        assert agent.s3.get(path).body == data


def test_oversized_requests_get_an_s3_error(agent, proxy):
    s3, keys = agent.s3, b"<Delete>" + b"<Object><Key>a</Key></Object>" * 1001 + b"</Delete>"
    assert s3.get("/lake/a", x_amz_meta_a="x" * 40 * KIB).error == (400, "RequestHeaderSectionTooLarge")
    assert s3.get("/lake/a", x_amz_meta_a="x" * 200 * KIB).status == 431
    assert s3.get(f"/lake/{'k' * 1025}").error == (400, "KeyTooLongError")
    assert s3.request("POST", "/lake?delete=", bytes(9 * MIB)).error == (400, "MaxMessageLengthExceeded")
    assert s3.request("POST", "/lake?delete=", keys).error == (400, "MalformedXML")
    assert proxy.take() == []


def test_past_the_limit_on_connections_new_clients_are_told_and_old_ones_go_on(agent, stored):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    path, data = stored(10)
    established = agent.s3.connect()
    established.connect()
    with ExitStack() as stack:
        for _ in range(4095):
            stack.enter_context(socket.create_connection(("127.0.0.1", agent.port)))
        assert agent.s3.get(path).error == (503, "SlowDown")
        established.request("GET", path, headers=agent.s3.sign("GET", path, {}))
        assert established.getresponse().read() == data
    eventually(lambda: agent.s3.get(path).status == 200)
