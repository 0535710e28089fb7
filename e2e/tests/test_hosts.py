"""Requests that name their bucket in the host, or that have come through an ingress."""

import urllib.request
from dataclasses import replace

import pytest

from harness.middleboxes import ingress
from harness.s3 import KIB, MIB, content

pytestmark = pytest.mark.usefixtures("local_names")


@pytest.fixture
def agent(new_agent, origin):
    return new_agent(origin, domains=["cache.test"]).start()


def virtual(endpoint, domain):
    return replace(endpoint.named(domain), addressing="virtual")


def use_every_operation(s3, origin, prefix, scratch):
    """The keys begin like paths that name a bucket."""
    keys = [f"lake/{prefix}/{name}" for name in ("a b", "medium", "large", "copy")]
    files = dict(zip(keys, (content(prefix, size) for size in (10, 300 * KIB, 9 * MIB, 10)), strict=True))
    s3.head_bucket(Bucket="lake")
    for key in keys[:3]:
        (scratch / "file").write_bytes(files[key])
        s3.upload_file(scratch / "file", "lake", key)
    s3.copy_object(Bucket="lake", Key=keys[3], CopySource={"Bucket": "lake", "Key": keys[0]})
    s3.put_object_tagging(Bucket="lake", Key=keys[0], Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    for key, data in files.items():
        assert s3.head_object(Bucket="lake", Key=key)["ContentLength"] == len(data)
        assert [side.get_object(Bucket="lake", Key=key)["Body"].read() for side in (origin.boto, s3)] == [data] * 2
    listed = s3.list_objects_v2(Bucket="lake", Prefix=f"lake/{prefix}/")["Contents"]
    assert [each["Key"] for each in listed] == sorted(keys)
    s3.delete_object(Bucket="lake", Key=keys[0])
    s3.delete_objects(Bucket="lake", Delete={"Objects": [{"Key": key} for key in keys[1:]]})
    assert origin.boto.list_objects_v2(Bucket="lake", Prefix=f"lake/{prefix}/")["KeyCount"] == 0
    assert "lake" in [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]


@pytest.mark.parametrize("domain", ["cache.test", "test.default.svc", "test.default.svc.cluster.local"])
def test_the_bucket_comes_from_the_host_and_the_whole_path_is_the_key(agent, origin, prefix, scratch, domain):
    use_every_operation(virtual(agent.s3, domain).boto, origin, prefix, scratch)


def test_a_presigned_url_holds_for_its_own_bucket_only(agent, origin, prefix):
    s3, at = virtual(agent.s3, "cache.test").boto, {"Bucket": "lake", "Key": f"{prefix}/a b+c"}
    put, get = (s3.generate_presigned_url(operation, at) for operation in ("put_object", "get_object"))
    assert get.startswith("http://lake.cache.test:")
    urllib.request.urlopen(urllib.request.Request(put, b"data", {"content-type": "a/b"}, method="PUT")).close()
    assert urllib.request.urlopen(get).read() == origin.boto.get_object(**at)["Body"].read() == b"data"
    elsewhere = agent.s3.named("other.cache.test").send("GET", "/" + get.split("/", 3)[3], {})
    assert elsewhere.error == (403, "SignatureDoesNotMatch")


@pytest.mark.parametrize("grant", ["s3://", "s3://lake/"])
def test_a_bucket_in_an_unknown_host_is_never_read_as_a_path(new_agent, origin, stored, prefix, grant):
    client = {"name": "engine", "secret": "client-keys", "read": [grant], "write": [grant]}
    agent, (path, data) = new_agent(origin, clients=[client]).start(), stored(10)
    for method, url in [("GET", path), ("PUT", path), ("GET", "/dir/a%20b"), ("GET", "/?list-type=2"), ("GET", "/_a")]:
        answer = agent.s3.named("lake.cache.test").request(method, url)
        assert answer.status == 400 and b"spec.domains" in answer.body and b"path style" in answer.body
    assert origin.get(path).body == data
    for host in ("cache.test", "s3.cache.test", "datacache"):
        assert agent.s3.named(host).get(path).body == data
    agent.reload(domains=["lake.cache.test"])
    assert agent.s3.named("lake.cache.test").get(path).body == data


def test_an_unknown_host_costs_the_origin_one_look_and_a_stranger_nothing(new_agent, proxy, stored):
    agent, (path, data) = new_agent(proxy.endpoint).start(), stored(10)
    assert agent.s3.named("storage.test").send("GET", path, {}).status == 403 and proxy.take() == []
    assert [agent.s3.named("storage.test").get(path).body for _ in range(3)] == [data] * 3
    assert [each.path for each in proxy.take() if each.path != path] == ["/storage"]


@pytest.mark.apt
@pytest.mark.parametrize(
    "hint",
    [
        "X-Forwarded-Port $server_port",
        "X-Forwarded-Host $http_host",
        """Forwarded 'for=$remote_addr;host="$http_host"'""",
        None,
    ],
)
def test_an_ingress_may_end_tls_and_drop_the_port(agent, origin, authority, prefix, scratch, hint):
    more = f"proxy_set_header {hint};" if hint else ""
    with ingress(scratch / "ingress", agent.s3, authority, "cache.test", more) as outside:
        if not hint:
            answer = outside.get("/lake/a")
            assert answer.error == (403, "SignatureDoesNotMatch") and b"spec.domains" in answer.body
            agent.reload(domains=[outside.address])
        for client in (outside, virtual(outside, "cache.test")):
            use_every_operation(client.boto, origin, prefix, scratch)


def test_only_the_port_of_a_signed_host_may_change(agent, stored):
    path, data = stored(10)
    headers = replace(agent.s3, url="https://cache.test").sign("GET", path, {"expect": "100-continue"})
    del headers["expect"]
    assert agent.s3.send("GET", path, {**headers, "Host": "cache.test:443"}).body == data
    forged = {**headers, "Host": "lake.cache.test", "X-Forwarded-Host": "cache.test"}
    assert agent.s3.send("GET", path, forged).error == (403, "SignatureDoesNotMatch")
