"""Pods that sign in as their ServiceAccounts, and the audit. The cluster tests have Kubernetes' own tokens."""

import hmac
import time
from dataclasses import replace
from threading import Event

import psycopg
import pytest
from botocore.exceptions import ClientError

from harness.agent import audit_lines
from harness.group import Group
from harness.issuer import Issuer, config_entries, encoded, sign_in
from harness.process import eventually
from harness.query import QueryServer, parquet

ISSUER, ACCOUNT = Issuer(), "query/worker"


@pytest.fixture
def make(new_agent, origin, prefix):
    def make(**spec):
        agent = new_agent(origin, **spec)
        accounts = [ACCOUNT, "etl/*"]
        agent.spec["clients"].append({"name": "pods", "serviceAccounts": accounts, "read": [f"s3://lake/{prefix}/"]})
        agent.secrets["test.config"] = config_entries(ISSUER)
        return agent

    return make


def refusal(agent, token, client="pods", **options):
    with pytest.raises(ClientError) as refused:
        sign_in(agent.s3, client, token, **options)
    return refused.value.response["Error"]["Code"]


def test_temporary_keys_work_on_every_node_and_after_a_restart_with_their_clients_grants(make, stored):
    first, second = Group(make, 2).agents
    path, data = stored(1000)
    pod = sign_in(first.s3, "pods", ISSUER.token(ACCOUNT))
    first.stop()
    for client in (replace(pod, url=first.start().s3.url), replace(pod, url=second.s3.url)):
        assert [client.get(path).body for _ in range(3)] == [data] * 3
        assert client.get("/lake/other").error == client.request("PUT", path, b"x").error == (403, "AccessDenied")
    url = pod.boto.generate_presigned_url("get_object", {"Bucket": "lake", "Key": path.removeprefix("/lake/")})
    assert pod.send("GET", url.removeprefix(pod.url), {}).body == data
    assert sign_in(second.s3, "pods", ISSUER.token("etl/any")).get(path).body == data


def test_what_is_not_a_listed_accounts_own_token_gets_the_errors_of_sts(make):
    agent = make().start()
    claims = ISSUER.token(ACCOUNT).split(".")[1]
    for token, code in [
        (ISSUER.token(ACCOUNT, aud=["https://kubernetes.default.svc"]), "InvalidIdentityToken"),
        (ISSUER.token(ACCOUNT, iss="https://other.example"), "InvalidIdentityToken"),
        (ISSUER.token(ACCOUNT, nbf=int(time.time()) + 3600), "InvalidIdentityToken"),
        (ISSUER.token(ACCOUNT, sub="system:node:worker"), "InvalidIdentityToken"),
        (ISSUER.token(ACCOUNT, exp=int(time.time()) - 1), "ExpiredTokenException"),
        (Issuer().token(ACCOUNT), "InvalidIdentityToken"),
        (f"{encoded({'alg': 'none'})}.{claims}.", "InvalidIdentityToken"),
        (ISSUER.token("query/other"), "AccessDenied"),
        (ISSUER.token("etl2/any"), "AccessDenied"),
    ]:
        assert refusal(agent, token) == code
    assert refusal(agent, ISSUER.token(ACCOUNT), "all") == "AccessDenied"
    assert refusal(agent, ISSUER.token(ACCOUNT), Policy="{}") == "ValidationError"
    assert refusal(agent, ISSUER.token(ACCOUNT), DurationSeconds=50_000) == "ValidationError"


def test_a_session_token_works_only_with_its_own_key_and_until_it_expires(make, stored):
    agent, (path, data) = make().start(), stored(100)
    pod, other = (sign_in(agent.s3, "pods", ISSUER.token(ACCOUNT)) for _ in range(2))
    assert replace(pod, token=other.token).get(path).error[1] == "InvalidToken"
    assert replace(pod, secret=other.secret).get(path).error == (403, "SignatureDoesNotMatch")
    assert replace(pod, token=None).get(path).error == (403, "InvalidAccessKeyId")

    def until(expiry):
        """Keys last at least 15 minutes, so these are made as the agent makes them."""
        lease, key = f"{int(expiry)}/pods/{ACCOUNT}", agent.secrets["test.config"]["session-key"].encode()
        tag, secret = (
            hmac.digest(key, f"{use}\n{len(pod.key)}\n{pod.key}{lease}".encode(), "sha256")
            for use in ("token", "secret")
        )
        return replace(pod, secret=secret[:20].hex(), token=f"{tag[:16].hex()}/{lease}")

    assert until(time.time() + 600).get(path).body == data
    assert until(time.time() - 1).get(path).error == (400, "ExpiredToken")


def test_the_keys_of_the_cluster_rotate_and_a_removed_account_loses_its_open_connection(make, stored):
    agent, (path, data), newer = make().start(), stored(100), Issuer("ES256")
    pod = sign_in(agent.s3, "pods", ISSUER.token(ACCOUNT))
    agent.secrets["test.config"] = config_entries(newer)
    agent.reload()
    assert refusal(agent, ISSUER.token(ACCOUNT)) == "InvalidIdentityToken"
    kept, connection = sign_in(agent.s3, "pods", newer.token("etl/any")), pod.connect()

    def status():
        connection.request("GET", path, headers=pod.sign("GET", path, {}))
        with connection.getresponse() as response:
            return response.read() and response.status

    assert [status() for _ in range(5)] == [200] * 5
    agent.spec["clients"][1]["serviceAccounts"] = ["etl/*"]
    agent.reload()
    assert status() in (400, 403) and kept.get(path).body == data


def test_the_query_port_takes_temporary_keys_and_audits_them(make, origin, prefix):
    origin.put(f"/lake/{prefix}/t/0.parquet", parquet({"id": [1, 2]}))
    agent = make(tables=[{"name": "t", "location": f"s3://lake/{prefix}/t/"}], audit={"enabled": True}).start()
    pod = sign_in(agent.s3, "pods", ISSUER.token(ACCOUNT))
    with QueryServer(agent) as server, psycopg.connect(**server.postgres(pod), autocommit=True) as connection:
        assert connection.execute("SELECT sum(id) FROM t").fetchall() == [(3,)]
        assert server.as_client(pod).rows("SELECT sum(id) FROM t") == [(3,)]
        assert server.as_client(replace(pod, secret="wrong")).post("SELECT 1").status == 401
        agent.spec["clients"][1]["serviceAccounts"] = ["etl/*"]
        server.reload()
        assert server.as_client(pod).post("SELECT 1").status == 401
        with pytest.raises(psycopg.OperationalError, match="no longer valid"):
            connection.execute("SELECT 1")
        lines = eventually(lambda: len(lines := audit_lines(server.log.read_text())) == 4 and lines)
    assert [(line.get("serviceAccount"), line["status"]) for line in lines] == [
        (ACCOUNT, 200),
        (ACCOUNT, 200),
        (None, 401),
        (None, 401),
    ]


def test_the_audit_has_a_line_for_each_request_and_no_secret(make, stored, prefix):
    agent, (path, _), token = make(audit={"enabled": True}).start(), stored(100), ISSUER.token(ACCOUNT)
    pod = sign_in(agent.s3, "pods", token)
    refusal(agent, token, "all")
    for _ in range(3):
        pod.get(path, range="bytes=0-9")
    pod.get("/lake/a%0A%22b")
    replace(pod, secret="wrong").get(path)
    url = agent.s3.boto.generate_presigned_url("get_object", {"Bucket": "lake", "Key": f"{prefix}/object"})
    pod.send("GET", url.removeprefix(pod.url), {})
    agent.s3.boto.delete_objects(Bucket="lake", Delete={"Objects": [{"Key": f"{prefix}/object"}]})
    agent.stop()
    lines = agent.audit()
    assert [(line["audit"], line.get("client"), line["status"]) for line in lines] == [
        *[("sts", "pods", 200), ("sts", "all", 403)],
        *[("s3", "pods", 206)] * 3,
        *[("s3", "pods", 403), ("s3", None, 403), ("s3", "all", 200), ("s3", "all", 200)],
    ]
    read = {
        "serviceAccount": ACCOUNT,
        "key": f"{prefix}/object",
        "range": "bytes=0-9",
        "bytes": 10,
        "from": "127.0.0.1",
    }
    assert all(read.items() <= line.items() for line in lines[2:5])
    assert (lines[5]["key"], lines[5]["error"], lines[8]["keys"]) == ('a\n"b', "AccessDenied", [f"{prefix}/object"])
    secrets = (token.split(".")[2], pod.secret, pod.token.split("/")[0], agent.s3.secret, url.split("Signature=")[1])
    assert not any(secret in agent.log() for secret in secrets)


def test_a_write_is_audited_even_if_its_client_leaves(new_agent, proxy, stored):
    agent, (path, _), release = new_agent(proxy.endpoint, audit={"enabled": True}).start(), stored(100), Event()
    proxy.rule = lambda exchange: (exchange.method != "DELETE" or release.wait(30)) and exchange.forward()
    connection = agent.s3.connect()
    connection.request("DELETE", path, headers=agent.s3.sign("DELETE", path, {}))
    eventually(lambda: any(exchange.method == "DELETE" for exchange in proxy.take()))
    connection.close()
    (line,) = eventually(agent.audit)
    release.set()
    assert (line["operation"], line["client"], line["status"]) == ("DeleteObject", "all", 499)


def test_there_is_no_audit_unless_it_is_asked_for(agent, stored):
    assert agent.s3.get(stored(100)[0]).status == 200
    agent.stop()
    assert agent.audit() == []
