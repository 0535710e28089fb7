"""AWS's directory buckets, which need sessions on both sides of the agent.

The origin here is a mock of what AWS's reference says, in front of the real one.
"""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import boto3
import pytest

from harness.proxy import Response
from harness.s3 import MIB, REGION, content

BUCKET = "lake--use1-az4--x-s3"


class DirectoryBucket:
    def __init__(self, own_key):
        self.own_key, self.sessions = own_key, 0

    def __call__(self, exchange):
        headers = exchange.headers
        if not headers["host"].startswith(f"{BUCKET}.") or "/s3express/aws4_request" not in headers["authorization"]:
            return Response.error(400, "InvalidRequest")
        signer = (exchange.access_key_id, headers["x-amz-s3session-token"], headers["x-amz-security-token"])
        if exchange.path == "/?session=" or (exchange.method, exchange.path) == ("HEAD", "/"):
            return self.create_session(exchange) if signer == (self.own_key, None, None) else None
        if signer != (f"session-{self.sessions}", f"token-{self.sessions}", None):
            return Response.error(400, "ExpiredToken")
        return exchange.signed_anew(f"/lake{exchange.path}").forward()

    def create_session(self, exchange):
        self.sessions += exchange.method == "GET"
        fields = {
            "AccessKeyId": f"session-{self.sessions}",
            "SecretAccessKey": "session-secret",
            "SessionToken": f"token-{self.sessions}",
            "Expiration": f"{datetime.now(UTC) + timedelta(minutes=5):%Y-%m-%dT%H:%M:%SZ}",
        }
        keys = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        body = f"<CreateSessionResult><Credentials>{keys}</Credentials></CreateSessionResult>".encode()
        return Response(200, {"content-length": str(len(body))}, [body])


@pytest.fixture
def agent(new_agent, proxy, origin):
    proxy.rule = DirectoryBucket(origin.key)
    agent = new_agent(proxy.endpoint.named("localhost"))
    agent.env["RUST_LOG"] = "trace"
    return agent.start()


def test_boto3_uses_one_with_its_default_settings(agent, proxy, origin, stored, prefix):
    keys = {"aws_access_key_id": agent.s3.key, "aws_secret_access_key": agent.s3.secret}
    s3, (_, data) = boto3.client("s3", endpoint_url=agent.s3.url, region_name=REGION, **keys), stored(3 * MIB)
    assert s3.get_object(Bucket=BUCKET, Key=f"{prefix}/object")["Body"].read() == data
    s3.put_object(Bucket=BUCKET, Key=f"{prefix}/new", Body=content(prefix, MIB))
    assert origin.get(f"/lake/{prefix}/new").body == content(prefix, MIB)
    assert proxy.rule.sessions == 1

    proxy.rule.sessions += 1
    assert s3.list_objects_v2(Bucket=BUCKET, Prefix=f"{prefix}/")["KeyCount"] == 2
    assert proxy.rule.sessions == 3
    assert "session-secret" not in agent.log() and "token-1" not in agent.log()


def test_a_clients_session_gives_no_more_than_it_names(agent, stored, prefix):
    (path, data), granted = stored(10), f"/{BUCKET}/{prefix}/object"
    keys = agent.s3.boto.create_session(Bucket=BUCKET, SessionMode="ReadOnly")["Credentials"]
    session, token = replace(agent.s3, secret=keys["SecretAccessKey"]), keys["SessionToken"]
    assert keys["SecretAccessKey"] not in (agent.s3.secret, "session-secret")
    assert session.get(granted, x_amz_s3session_token=token).body == data
    for answer, code in [
        (session.get(granted), "SignatureDoesNotMatch"),
        (session.get(granted, x_amz_s3session_token=token.replace("ReadOnly", "ReadWrite")), "SignatureDoesNotMatch"),
        (session.get(path, x_amz_s3session_token=token), "AccessDenied"),
        (session.request("PUT", granted, x_amz_s3session_token=token), "AccessDenied"),
        (session.get(f"/{BUCKET}?session=", x_amz_s3session_token=token), "AccessDenied"),
    ]:
        assert answer.error == (403, code)
