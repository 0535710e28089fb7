"""Ways to reach an origin: by host, through a proxy, and without keys."""

import socket
from dataclasses import replace

import pytest

from harness.middleboxes import forward_proxy
from harness.origin import seaweedfs
from harness.process import run
from harness.proxy import Proxy, Response
from harness.s3 import KIB, MIB, content

LOGIN = {"username": "agent", "password": "correct-horse"}


def test_an_origin_that_insists_on_the_host_is_read_with_addressing_host(new_agent, proxy, stored, prefix):
    def by_host_only(exchange):
        if not exchange.headers["host"].startswith("lake."):
            return Response.error(403, "SecondLevelDomainForbidden")
        return exchange.signed_anew(f"/lake{exchange.path}").forward()

    proxy.rule = by_host_only
    agent, (path, data) = new_agent(proxy.endpoint.named("localhost")).start(), stored(3 * MIB)
    assert agent.s3.get(path).error == (403, "SecondLevelDomainForbidden")
    agent.reload(origin={"addressing": "Host"})
    assert agent.s3.get(path).body == data
    assert agent.s3.boto.list_objects_v2(Bucket="lake", Prefix=prefix)["KeyCount"] == 1


def test_a_public_bucket_is_read_with_no_look_for_credentials(new_agent, scratch):
    (scratch / "aws").write_text(f"[default]\ncredential_process = touch {scratch}/looked\n")
    with seaweedfs(scratch / "public", public_bucket="lake") as origin, Proxy(origin) as proxy:
        agent = new_agent(proxy.endpoint, origin={"credentialsSecret": None, "anonymous": True})
        agent.env["AWS_CONFIG_FILE"] = str(scratch / "aws")
        data = origin.put("/lake/a", content("a", 2 * MIB))
        assert agent.start().s3.get("/lake/a").body == data
        assert agent.s3.request("PUT", "/lake/a", b"new").error == (403, "AccessDenied")
        assert not agent.report().get("originError")
        assert {each.headers["authorization"] for each in proxy.take()} == {None}
    assert not (scratch / "looked").exists()


@pytest.mark.apt
@pytest.mark.root
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_an_origin_that_only_a_proxy_can_reach(new_agent, origin, authority, mounts, scratch, stored, scheme):
    """Only the proxy can resolve the origin's name."""
    (scratch / "hosts").write_text("127.0.0.1 origin.invalid\n")
    run(*mounts, "mount", "--bind", scratch / "hosts", "/etc/hosts")
    tls = authority.server_context("DNS:origin.invalid") if scheme == "https" else None
    with Proxy(origin, tls) as behind, forward_proxy(scratch / "proxy", mounts, **LOGIN) as url:
        settings = {"proxy": url, "proxySecret": "login", "caSecret": "ca"}
        agent, (path, data) = new_agent(behind.endpoint.named("origin.invalid"), origin=settings), stored(3 * MIB)
        agent.secrets |= {"login": LOGIN, "ca": {"ca.crt": authority.certificate.read_text()}}
        agent.env["RUST_LOG"] = "trace"
        assert agent.start().s3.get(path).body == data
        assert agent.s3.put(f"{path}-2", data[: 300 * KIB]) == origin.get(f"{path}-2").body
        assert {each.headers["proxy-authorization"] for each in behind.take()} == {None}

        agent.secrets["login"] = {**LOGIN, "password": "wrong-horse"}
        agent.reload()
        answer = agent.s3.get(f"{path}-3")
        assert answer.error == (503, "ServiceUnavailable") and b"spec.origin.proxy" in answer.body
        shown = str(answer) + agent.log() + str(agent.report())
        assert "-horse" not in shown and "YWdlbnQ6" not in shown, "that is how the login begins in base64"


@pytest.mark.parametrize(
    ("settings", "host"),
    [
        ({"region": "eusc-de-east-1"}, "lake.s3.eusc-de-east-1.amazonaws.eu"),
        ({"fips": True, "dualStack": True}, "lake.s3-fips.dualstack.us-east-1.amazonaws.com"),
    ],
)
def test_aws_is_sought_where_its_rules_say(new_agent, proxy, settings, host):
    """The proxy only notes where it is asked to connect."""
    proxy.rule = lambda _: Response.error(403, "Forbidden")
    agent = new_agent(proxy.endpoint, origin={"endpoint": None, "proxy": proxy.endpoint.url, **settings}).start()
    assert agent.s3.request("PUT", "/lake/a").status == 503
    assert [(each.method, each.path) for each in proxy.take()] == [("CONNECT", f"{host}:443")]


def test_sts_is_sought_through_the_proxy_too(new_agent, proxy, scratch):
    proxy.rule = lambda _: Response.error(403, "Forbidden")
    settings = {"credentialsSecret": None, "proxy": proxy.endpoint.url, "proxySecret": "login"}
    agent = new_agent(proxy.endpoint, origin=settings)
    (scratch / "token").write_text("token")
    agent.secrets["login"] = LOGIN
    agent.env |= {"AWS_WEB_IDENTITY_TOKEN_FILE": str(scratch / "token"), "AWS_ROLE_ARN": "arn:aws:iam::1:role/a"}
    assert agent.start().s3.get("/lake/a").status == 503
    first = proxy.take()[0]
    assert (first.method, first.path) == ("CONNECT", "sts.us-east-1.amazonaws.com:443")
    assert first.headers["proxy-authorization"].startswith("Basic ") and "-horse" not in agent.log()


def test_a_handshake_that_never_ends_falls_under_the_limit_on_connecting(new_agent, origin):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        agent = new_agent(replace(origin, url=f"https://127.0.0.1:{silent.getsockname()[1]}")).start()
        answer = agent.s3.request("PUT", "/lake/a")
        assert answer.status == 503 and b"connecting took more than 3 s" in answer.body


def test_lasting_throttling_reaches_the_client_as_slow_down(agent, proxy, stored):
    path, _ = stored(10)
    proxy.rule = lambda _: Response.error(503, "SlowDown")
    assert agent.s3.get(path).error == agent.s3.get(path, if_none_match='"x"').error == (503, "SlowDown")


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_a_read_that_the_origin_calls_timed_out_is_retried(agent, proxy, stored, method):
    path, _ = stored(10)
    proxy.once(lambda _: Response.error(400, "RequestTimeout"))
    assert agent.s3.request(method, path).status == 200


def ignoring(header):
    def rule(exchange):
        del exchange.headers[header]
        return exchange.signed_anew().forward()

    return rule


def test_the_agent_finds_out_which_conditions_the_origin_honours(agent, proxy, origin, stored, prefix):
    honoured, ignored, directory = {"result": "honoured"}, {"result": "ignored"}, f"s3://lake/{prefix}/out/"
    assert agent.api("origin_conditions")["ifMatch"]["result"] == "unknown"
    assert agent.ask("origin_conditions", "POST").status == 400
    stored(10)
    agent.reload(
        clients=[{"name": "a", "secret": "client-keys", "read": [f"s3://lake/{prefix}"], "write": [directory]}]
    )
    assert agent.api("origin_conditions") == {"ifMatch": honoured, "ifNoneMatch": None}
    assert agent.ask("origin_conditions", "POST", url="s3://lake/elsewhere/").status == 400
    assert {each.method for each in proxy.take()} == {"GET"}

    assert agent.api("origin_conditions", "POST") == {"ifMatch": honoured, "ifNoneMatch": honoured}
    proxy.rule = ignoring("if-match")
    assert agent.api("origin_conditions", "POST") == {"ifMatch": ignored, "ifNoneMatch": honoured}
    proxy.rule = ignoring("if-none-match")
    assert agent.api("origin_conditions", "POST", url=directory) == {"ifMatch": honoured, "ifNoneMatch": ignored}
    assert origin.boto.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/out/.")["KeyCount"] == 0
