"""What MinIO can show and SeaweedFS cannot."""

import pytest

from harness.s3 import KIB, MIB, content

pytestmark = pytest.mark.wide(suite="minio")


def test_a_real_origin_takes_requests_that_name_the_bucket_in_the_host(new_agent, origin, prefix):
    agent = new_agent(origin.named("localhost"), origin={"addressing": "Host"}).start()
    path, data = f"/lake/{prefix}/a%20b", content(prefix, 3 * MIB)
    agent.s3.put(path, data)
    assert agent.s3.request("PUT", f"{path}-copy", x_amz_copy_source=path).status == 200
    assert agent.s3.get(f"{path}-copy").body == origin.get(path).body == data
    assert agent.s3.boto.list_objects_v2(Bucket="lake", Prefix=prefix)["KeyCount"] == 2


def test_it_honours_both_conditions(new_agent, origin, prefix):
    found = new_agent(origin).start().api("origin_conditions", "POST", url=f"s3://lake/{prefix}/")
    assert found == {"ifMatch": {"result": "honoured"}, "ifNoneMatch": {"result": "honoured"}}


@pytest.mark.parametrize("is_named", [True, False])
def test_it_reads_an_uploads_trailer_even_if_a_proxy_hides_its_name(new_agent, proxy, authority, prefix, is_named):
    def rule(exchange):
        response = exchange.forward()
        if not is_named:
            response.headers["server"] = "nginx"
        return response

    proxy.rule = rule
    agent, at = new_agent(proxy.endpoint), {"Bucket": "lake", "Key": prefix}
    agent.use_tls(authority.issue(), authority.certificate)
    s3, upload = agent.start().s3.boto, {**at, "Body": content(prefix, 100 * KIB), "ContentEncoding": "br"}
    if not is_named:
        with pytest.raises(s3.exceptions.ClientError, match="try again"):
            s3.put_object(**upload)
    checksum = s3.put_object(**upload)["ChecksumCRC32"]
    stored = proxy.origin.boto.head_object(**at, ChecksumMode="ENABLED")
    assert (stored["ChecksumCRC32"], stored["ContentEncoding"]) == (checksum, "br")
