"""Who gets in."""

import datetime
import time
from dataclasses import replace
from unittest import mock
from urllib.parse import urlsplit

import pytest

from harness.agent import TOKEN
from harness.proxy import Response

DENIED = (403, "AccessDenied")


def presign(s3, operation, seconds=60, **parameters):
    url = urlsplit(s3.boto.generate_presigned_url(operation, {"Bucket": "lake", **parameters}, ExpiresIn=seconds))
    return f"{url.path}?{url.query}"


def test_a_hit_needs_a_valid_signature(agent, stored, prefix):
    s3, (path, data) = agent.s3, stored(100)
    fresh, expired = (presign(s3, "get_object", seconds, Key=f"{prefix}/object") for seconds in (60, 1))
    assert s3.send("GET", fresh, {}).body == data

    def signed_at(minutes):
        now = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=minutes)
        with mock.patch("botocore.auth.get_current_datetime", return_value=now):
            return s3.get(path)

    assert signed_at(-14).body == data
    time.sleep(2)
    for answer, expected in [
        (s3.send("GET", path, {}), DENIED),
        (replace(s3, secret="wrong").get(path), (403, "SignatureDoesNotMatch")),
        (replace(s3, key="nobody").get(path), (403, "InvalidAccessKeyId")),
        (s3.send("GET", path, {"Authorization": f"AWS {s3.key}:c2ln"}), (400, "InvalidRequest")),
        (s3.send("GET", f"{path}?AWSAccessKeyId={s3.key}&Signature=x&Expires=1", {}), (400, "InvalidRequest")),
        (s3.send("GET", path, {"Authorization": "AWS4-HMAC-SHA256 x"}), (400, "AuthorizationHeaderMalformed")),
        (signed_at(-16), (403, "RequestTimeTooSkewed")),
        (signed_at(16), (403, "RequestTimeTooSkewed")),
        (s3.send("GET", expired, {}), DENIED),
        (s3.send("GET", fresh.replace("Expires=60", "Expires=99"), {}), (403, "SignatureDoesNotMatch")),
        (s3.send("GET", fresh.replace("Expires=60", "Expires=604801"), {}), (400, "AuthorizationQueryParametersError")),
        (s3.send("DELETE", fresh, {}), (403, "SignatureDoesNotMatch")),
    ]:
        assert answer.error == expected


def test_an_unsigned_amz_header_is_refused(agent, proxy, prefix):
    path, extra = f"/lake/{prefix}/object", {"x-amz-copy-source": "lake/other"}
    assert agent.s3.send("PUT", path, {**agent.s3.sign("PUT", path, {}), **extra}).error == DENIED
    assert agent.s3.send("PUT", presign(agent.s3, "put_object", Key=f"{prefix}/object"), extra).error == DENIED
    assert proxy.take() == []


@pytest.fixture
def limited(agent, prefix):
    """A client that may read under a/ and write under a/out/."""
    client = agent.add_client("limited", read=[f"s3://lake/{prefix}/a"], write=[f"s3://lake/{prefix}/a/out/"])
    agent.reload()
    return client


def test_a_grant_allows_what_lies_inside_it(limited, stored, prefix):
    path, data = stored(10, "a/x")
    s3, out = limited.boto, f"{prefix}/a/out/y"
    assert limited.get(path).body == data
    s3.head_bucket(Bucket="lake")
    s3.copy_object(Bucket="lake", Key=out, CopySource=path[1:], ACL="bucket-owner-full-control")
    assert s3.list_objects_v2(Bucket="lake", Prefix=f"{prefix}/a/")["KeyCount"] == 2
    assert len(s3.delete_objects(Bucket="lake", Delete={"Objects": [{"Key": out}]})["Deleted"]) == 1


def test_nothing_outside_a_grant_is_served_or_forwarded(agent, proxy, limited, stored, prefix):
    (foreign, _), (directory, _), base = stored(10, "ab/x"), stored(10, "a"), f"/lake/{prefix}"
    assert agent.s3.get(foreign).status == agent.s3.get(directory).status == 200
    proxy.take()
    keys = "".join(f"<Object><Key>{prefix}/{name}</Key></Object>" for name in ("a/out/y", "ab/x"))
    for method, path, body, headers in [
        ("GET", foreign, b"", {}),
        ("GET", f"{foreign}?tagging=", b"", {}),
        ("GET", f"{base}/a/../ab/x", b"", {}),
        ("GET", f"{base}/a/%2E%2E%2Fab/x", b"", {}),
        ("GET", "/lake?list-type=2", b"", {}),
        ("GET", f"/lake?prefix={prefix}%2Fa", b"", {}),
        ("GET", f"/lake?prefix={prefix}%2F&versions=", b"", {}),
        ("GET", "/lake?uploads=", b"", {}),
        ("GET", "/lake?policy=", b"", {}),
        ("GET", "/other?location=", b"", {}),
        ("GET", "/", b"", {}),
        ("PUT", f"{base}/a/x", b"data", {}),
        ("PUT", f"{base}/a/out/y", b"", {"x-amz-copy-source": foreign}),
        ("PUT", f"{base}/a/out/y?partNumber=1&uploadId=u", b"", {"x-amz-copy-source": foreign}),
        ("PUT", f"{base}/a/out/y?x-amz-copy-source={foreign.replace('/', '%2F')}", b"", {}),
        ("PUT", f"{base}/a/out/y", b"", {"x-amz-acl": "public-read"}),
        ("PUT", f"{base}/a/out/y", b"", {"x-amz-grant-read": "id=1"}),
        ("PUT", f"{base}/a/out/y", b"", {"x-amz-object-lock-legal-hold": "ON"}),
        ("PUT", f"{base}/a/out/y?acl=", b"", {}),
        ("POST", "/lake?delete=", f"<Delete>{keys}</Delete>".encode(), {}),
        ("DELETE", f"{base}/a/x", b"", {}),
        ("DELETE", "/lake", b"", {}),
    ]:
        assert limited.request(method, path, body, **headers).error == DENIED, (method, path, headers)
    assert limited.get(directory).error == (404, "NoSuchKey")
    assert proxy.take() == []


def test_managing_a_bucket_needs_manage_buckets_and_a_grant_on_all_of_it(agent, prefix):
    writer = agent.add_client("writer", write=["s3://"])
    narrow = agent.add_client("narrow", write=[f"s3://{prefix}/a/"], manageBuckets=True)
    manager = agent.add_client("manager", write=[f"s3://{prefix}/"], manageBuckets=True)
    agent.reload()
    assert [client.request("PUT", f"/{prefix}").status for client in (writer, narrow, manager)] == [403, 403, 200]
    assert [client.request("DELETE", f"/{prefix}").status for client in (writer, narrow, manager)] == [403, 403, 204]


def test_an_unknown_sub_resource_is_not_a_plain_operation(agent, proxy, stored):
    path, _ = stored(10)
    for method in ("GET", "PUT", "POST", "DELETE"):
        assert agent.s3.request(method, f"{path}?something=").error == (501, "NotImplemented")
    assert proxy.take() == []


def test_only_the_data_cache_can_agree_to_pay(agent, proxy, stored):
    path, _ = stored(10)
    agent.s3.request("PUT", path, b"new", x_amz_request_payer="requester")
    assert [exchange.headers["x-amz-request-payer"] for exchange in proxy.take()] == [None]
    agent.reload(origin={"requesterPays": True})
    assert agent.s3.get(path).body == b"new"
    assert [exchange.headers["x-amz-request-payer"] for exchange in proxy.take()] == ["requester"]


def test_no_secret_shows_in_logs_errors_metrics_or_reports(new_agent, proxy, origin, stored, prefix):
    agent = new_agent(proxy.endpoint)
    agent.env["RUST_LOG"] = "trace"
    s3, (path, _) = agent.start().s3, stored(10)
    url, headers = presign(s3, "get_object", Key=f"{prefix}/object"), s3.sign("GET", path, {})
    answers = [
        s3.send("GET", url, {}),
        s3.send("PUT", url, {}),
        s3.send("GET", path, headers),
        s3.send("PUT", path, headers),
    ]

    def quote_the_request(exchange):
        body = f"<Error><Code>SignatureDoesNotMatch</Code>{exchange.headers['authorization']}</Error>".encode()
        return Response(403, {"content-length": str(len(body))}, [body])

    proxy.rule = quote_the_request
    answers += [s3.get(f"{path}-2"), s3.request("PUT", path), agent.admin.send("GET", "/metrics", {})]
    assert answers[-2].error == (503, "ServiceUnavailable")
    assert "credentials" in agent.report()["originError"]
    shown = str(answers) + agent.log() + str(agent.report())
    signatures = [url[-64:], headers["Authorization"][-64:], *(e.headers["authorization"][-64:] for e in proxy.take())]
    assert [secret for secret in (s3.secret, origin.key, origin.secret, TOKEN, *signatures) if secret in shown] == []


def test_an_anonymous_client_reads_what_it_is_granted_and_nothing_else(agent, proxy, stored, prefix):
    (public, data), (private, _) = stored(10, "dir/a"), stored(10, "private")
    agent.spec["clients"].append({"name": "public", "anonymous": True, "read": [f"s3://lake/{prefix}/dir/"]})
    agent.reload()
    assert agent.s3.get(private).status == 200
    assert agent.s3.send("GET", public, {}).body == data
    assert agent.s3.send("GET", f"/lake?prefix={prefix}/dir/", {}).status == 200
    proxy.take()
    for method, path in [("GET", private), ("GET", "/lake"), ("PUT", public), ("DELETE", public)]:
        assert agent.s3.send(method, path, {}).error == DENIED
    assert agent.s3.send("GET", "/lake?session", {}).error == DENIED
    assert agent.s3.send("GET", f"{public}?response-content-type=text/html", {}).error == (400, "InvalidRequest")
    assert replace(agent.s3, secret="wrong").get(public).error == (403, "SignatureDoesNotMatch")
    assert proxy.take() == []


def test_a_copys_source_is_decoded_as_s3_does_and_granted_as_decoded(agent, origin, stored, prefix):
    (_, spaced), (_, plus) = stored(10, "a%20b/x"), stored(10, "a%2Bb/x")
    client = agent.add_client("copier", read=[f"s3://lake/{prefix}/a b/"], write=[f"s3://lake/{prefix}/out/"])
    agent.reload()
    copy = f"/lake/{prefix}/out/copy"
    for source in (f"lake/{prefix}/a+b/x", f"%2Flake%2F{prefix}%2Fa%20b%2Fx"):
        origin.request("DELETE", copy)
        assert client.request("PUT", copy, x_amz_copy_source=source).status == 200
        assert origin.get(copy).body == spaced != plus
    assert client.request("PUT", copy, x_amz_copy_source=f"lake/{prefix}/a%2Bb/x").error == DENIED
