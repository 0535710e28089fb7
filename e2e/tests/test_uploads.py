"""Writes: verified before the origin has the last byte, and acknowledged only after it has."""

import base64
import hashlib
import hmac
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from awscrt.checksums import XXHash
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from harness.agent import LONG_TRUST
from harness.process import eventually
from harness.proxy import Response
from harness.s3 import KIB, MIB, REGION, content

UNSIGNED = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
SIGNED_TRAILER = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()


def chunked(s3, path, data, mode):
    """The headers and body of an aws-chunked PUT."""
    headers = {
        "x-amz-content-sha256": mode,
        "content-encoding": "aws-chunked",
        "x-amz-decoded-content-length": str(len(data)),
        **({"x-amz-trailer": "x-amz-checksum-crc32"} if mode != SIGNED else {}),
    }
    headers = s3.sign("PUT", path, headers)
    time, signature = headers["X-Amz-Date"], headers["Authorization"][-64:]
    scope, key = f"{time[:8]}/{REGION}/s3/aws4_request", f"AWS4{s3.secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")

    def sign(kind, *payloads):
        lines = [f"AWS4-HMAC-SHA256-{kind}", time, scope, signature, *(hashlib.sha256(p).hexdigest() for p in payloads)]
        return hmac.digest(key, "\n".join(lines).encode(), "sha256").hex()

    body = b""
    for chunk in [*(data[at : at + 64 * KIB] for at in range(0, len(data), 64 * KIB)), b""]:
        signature = sign("PAYLOAD", b"", chunk)
        extension = "" if mode == UNSIGNED else f";chunk-signature={signature}"
        body += f"{len(chunk):x}{extension}\r\n".encode() + (chunk + b"\r\n" if chunk else b"")
    checksum = f"x-amz-checksum-crc32:{crc32(data)}"
    if mode != SIGNED:
        body += f"{checksum}\r\n".encode()
    if mode == SIGNED_TRAILER:
        body += b"x-amz-trailer-signature:" + sign("TRAILER", f"{checksum}\n".encode()).encode() + b"\r\n"
    return headers, body + b"\r\n"


@pytest.mark.parametrize("mode", [UNSIGNED, SIGNED, SIGNED_TRAILER])
def test_a_chunked_upload_is_stored_without_its_framing(agent, origin, prefix, mode):
    for size in (0, 100, MIB, 2 * MIB + 1):
        path, data = f"/lake/{prefix}/{size}", content(mode, size)
        assert agent.s3.send("PUT", path, *chunked(agent.s3, path, data, mode)).status == 200
        stored = origin.get(path, x_amz_checksum_mode="ENABLED")
        assert (stored.body, stored.headers["content-encoding"]) == (data, None)
        assert stored.headers["x-amz-checksum-crc32"] == (None if mode == SIGNED else crc32(data))


def flip(body, at):
    return body[:at] + (b"1" if body[at] == ord("0") else b"0") + body[at + 1 :]


@pytest.mark.parametrize("size", [1000, 300 * KIB])
@pytest.mark.parametrize(
    ("mode", "damage", "code"),
    [
        (UNSIGNED, lambda body: flip(body, 500), "BadDigest"),
        (UNSIGNED, lambda body: body[: body.rindex(b"0\r\nx-amz")], "IncompleteBody"),
        (UNSIGNED, lambda body: body.replace(b"0\r\nx-amz", b"1\r\n!\r\n0\r\nx-amz"), "IncompleteBody"),
        (UNSIGNED, lambda body: b"ffffffffff" + body, "IncompleteBody"),
        (SIGNED, lambda body: flip(body, len(body) - 200), "SignatureDoesNotMatch"),
        (SIGNED, lambda body: flip(body, len(body) - 10), "SignatureDoesNotMatch"),
        (SIGNED_TRAILER, lambda body: flip(body, len(body) - 10), "SignatureDoesNotMatch"),
        ("hash", lambda body: flip(body, len(body) - 1), "XAmzContentSHA256Mismatch"),
    ],
)
def test_a_damaged_upload_never_reaches_the_origin_whole(agent, proxy, stored, size, mode, damage, code):
    path, old = stored(10)
    data = content(path, size)
    plain = agent.s3.sign("PUT", path, {}, data), data
    headers, body = plain if mode == "hash" else chunked(agent.s3, path, data, mode)
    assert agent.s3.send("PUT", path, headers, damage(body)).error[1] == code
    assert not any(exchange.is_whole for exchange in proxy.take() if exchange.method == "PUT")
    assert agent.s3.get(path).body == old


def test_an_abandoned_upload_stores_nothing(new_agent, origin, stored):
    agent = new_agent(origin).start()
    path, old = stored(10)
    headers = agent.s3.sign("PUT", path, {"x-amz-content-sha256": "UNSIGNED-PAYLOAD"})
    connection = agent.s3.connect()
    connection.request("PUT", path, bytes(MIB), {**headers, "content-length": str(2 * MIB)})
    eventually(lambda: agent.metric("origin_requests_total") == 2)
    connection.close()
    eventually(lambda: agent.metric("connections") == 0)
    assert origin.get(path).body == old


def test_a_conditional_write_is_decided_by_the_origin_and_never_retried(agent, proxy, prefix):
    path = f"/lake/{prefix}/commit"
    assert [agent.s3.request("PUT", path, b"1", if_none_match="*").status for _ in range(2)] == [200, 412]
    for fault in (lambda _: None, lambda _: Response.error(503, "SlowDown")):
        proxy.take()
        proxy.once(fault)
        assert agent.s3.request("PUT", f"{path}-2", b"1", if_none_match="*").status == 503
        assert len(proxy.take()) == 1


def test_a_slow_completion_is_passed_on_as_it_comes_and_invalidates_whatever_it_says(agent, proxy, stored):
    path, _ = stored(10)
    agent.s3.get(path)
    finish, error = threading.Event(), b"<Error><Code>InternalError</Code></Error>"

    def pieces():
        yield b"  "
        finish.wait(20)
        yield error

    proxy.once(lambda _: Response(200, {}, pieces()))
    complete = f"{path}?uploadId=1"
    with agent.s3.open("POST", complete, agent.s3.sign("POST", complete, {})) as response:
        assert response.read(2) == b"  "
        agent.s3.get(path)
        _, new = stored(10, version=1)
        finish.set()
        assert response.read() == error
    assert agent.s3.get(path).body == new


def test_a_write_whose_client_has_left_still_shows_in_the_next_read(new_agent, proxy, stored):
    agent = new_agent(proxy.endpoint, **LONG_TRUST).start()
    path, old = stored(10)
    commit = threading.Event()
    proxy.once(lambda exchange: commit.wait(20) and exchange.forward())
    connection = agent.s3.connect()
    connection.request("PUT", path, b"new", agent.s3.sign("PUT", path, {}, b"new"))
    eventually(proxy.take)
    connection.close()
    eventually(lambda: agent.metric("connections") == 0)
    assert agent.s3.get(path).body == old
    commit.set()
    eventually(lambda: agent.s3.read(path, old, b"new").body == b"new")


def test_twenty_multipart_uploads_at_once_are_streamed(new_agent, origin, prefix):
    agent = new_agent(origin).start()
    s3, part, at_rest = agent.s3.boto, content(prefix, 24 * MIB), agent.rss_bytes()

    def upload(number):
        at = {"Bucket": "lake", "Key": f"{prefix}/{number}"}
        upload_id = s3.create_multipart_upload(**at)["UploadId"]
        parts = [{"PartNumber": 1, "ETag": s3.upload_part(**at, UploadId=upload_id, PartNumber=1, Body=part)["ETag"]}]
        s3.complete_multipart_upload(**at, UploadId=upload_id, MultipartUpload={"Parts": parts})
        return origin.boto.get_object(**at)["Body"].read() == part

    with ThreadPoolExecutor(20) as pool:
        assert all(pool.map(upload, range(20)))
    assert agent.peak_rss_bytes() - at_rest < 120 * MIB, "a quarter of what was uploaded"


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("md5", lambda data: hashlib.md5(data).digest()),
        ("sha512", lambda data: hashlib.sha512(data).digest()),
        ("xxhash64", XXHash.compute_xxhash64),
        ("xxhash3", XXHash.compute_xxhash3_64),
        ("xxhash128", XXHash.compute_xxhash3_128),
    ],
)
def test_a_trailer_that_only_aws_knows_is_verified_by_the_agent(agent, origin, prefix, name, digest):
    def upload(path, data, checksum):
        trailer = f"x-amz-checksum-{name}"
        headers = {"x-amz-content-sha256": UNSIGNED, "x-amz-decoded-content-length": str(len(data))}
        headers |= {"x-amz-trailer": trailer, "x-amz-sdk-checksum-algorithm": name.upper()}
        body = b"%x\r\n%b\r\n0\r\n%b:%b\r\n\r\n" % (len(data), data, trailer.encode(), base64.b64encode(checksum))
        return agent.s3.send("PUT", path, agent.s3.sign("PUT", path, headers), body)

    for size in (5, 300 * KIB):
        path, data = f"/lake/{prefix}/{size}", content(name, size)
        assert upload(path, data, digest(b"other")).error == (400, "BadDigest") and origin.get(path).status == 404
        assert upload(path, data, digest(data)).status == 200 and origin.get(path).body == data


def test_the_checksum_that_a_presigner_puts_in_the_query_is_not_the_bodys(agent, origin, prefix):
    """The JavaScript SDK puts that of an empty body there."""
    s3, path = agent.s3, f"/lake/{prefix}/object"
    request = AWSRequest("PUT", f"{s3.url}{path}?x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32")
    S3SigV4QueryAuth(Credentials(s3.key, s3.secret), "s3", REGION).add_auth(request)
    assert s3.send("PUT", request.url.removeprefix(s3.url), {}, b"hello").status == 200
    assert origin.get(path).body == b"hello"


def without_length(s3, method, path, data, signed_data=None):
    headers = {**s3.sign(method, path, {}, signed_data or data), "Transfer-Encoding": "chunked"}
    return s3.send(method, path, headers, b"%x\r\n%b\r\n0\r\n\r\n" % (len(data), data))


def test_a_put_without_a_length_gets_the_origins_answer(new_agent, origin, stored):
    """SeaweedFS takes it, and MinIO does not."""
    agent, (path, old) = new_agent(origin).start(), stored(10)
    status = without_length(origin, "PUT", f"{path}-direct", b"abc").status
    assert without_length(agent.s3, "PUT", path, b"abc", b"other").status in (400, 411)
    assert agent.s3.get(path).body == old
    assert without_length(agent.s3, "PUT", path, b"abc").status == status
    assert agent.s3.get(path).body == (b"abc" if status == 200 else old)


def test_xml_without_a_length_is_read_up_to_its_limit(agent, stored):
    path, _ = stored(10)
    tags = b"<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>"
    assert without_length(agent.s3, "PUT", f"{path}?tagging=", tags).status == 200
    too_long = without_length(agent.s3, "PUT", f"{path}?tagging=", tags.ljust(8 * MIB + 1))
    assert too_long.error == (400, "MaxMessageLengthExceeded")
