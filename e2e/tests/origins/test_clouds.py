"""What is Azure's own, and Google's."""

import base64
import gzip
import json
import time
from urllib.parse import parse_qs

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from harness.proxy import Proxy, Response
from harness.s3 import MIB, Endpoint, content
from harness.stores.azure import azurite
from harness.stores.gcs import NODE_TOKEN, service_account_key

pytestmark = pytest.mark.stores


def json_response(**fields):
    body = json.dumps(fields).encode()
    return Response(200, {"content-length": str(len(body))}, [body])


def assert_writes_and_copies(s3, store, prefix):
    data = s3.put(f"/far/{prefix}/file", content(prefix, MIB))
    assert s3.request("PUT", f"/far/{prefix}/copy", x_amz_copy_source=f"far/{prefix}/file").status == 200
    assert s3.get(f"/far/{prefix}/copy").body == store.get(f"{prefix}/copy") == data


def test_a_sas_gives_what_it_permits_and_is_never_shown(new_agent, origin, azure, prefix):
    agent = new_agent(origin)
    for bucket, sas in {"far": azure.sas("rwdl"), "readable": "?" + azure.sas("rl")}.items():
        agent.secrets[bucket] = {"AZURE_STORAGE_SAS_TOKEN": sas}
        agent.add_origin(bucket, azure, credentialsSecret=bucket)
    assert_writes_and_copies(agent.start().s3, azure, prefix)
    assert agent.s3.get(f"/readable/{prefix}/file").headers["etag"].endswith('-1"')
    refusal = agent.s3.request("PUT", f"/readable/{prefix}/file", b"no")
    assert refusal.error == (403, "AccessDenied") and "sig=" not in refusal.body.decode() + agent.log()


def test_azure_copies_by_itself_and_the_agent_only_where_that_is_refused(new_agent, origin, azure, prefix):
    with Proxy(Endpoint(azure.server_url, "", "")) as proxy:
        s3 = new_agent(origin).add_origin("far", azure, endpoint=proxy.endpoint.url).start().s3
        for is_refused in (False, True):

            def rule(exchange, is_refused=is_refused):
                if is_refused and "x-ms-copy-source" in exchange.headers:
                    return Response.error(403, "CannotVerifyCopySource")
                return exchange.forward()

            proxy.rule = rule
            assert_writes_and_copies(s3, azure, prefix)
            assert sum(len(each.body) == MIB for each in proxy.take()) == 1 + is_refused


def test_workload_identity_exchanges_the_pods_token(new_agent, origin, authority, scratch, prefix):
    now = int(time.time())
    claims = {"aud": "https://storage.azure.com", "iss": "https://sts.windows.net/tenant/"}
    claims |= {"nbf": now - 60, "iat": now - 60, "exp": now + 3600}
    parts = ({"alg": "RS256", "typ": "JWT"}, claims, "signature")
    token = ".".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in parts)
    (scratch / "token").write_text("the-pods-token")
    with Proxy(origin, authority.server_context()) as login, azurite(scratch / "azurite", authority) as azure:
        login.rule = lambda _: json_response(access_token=token, expires_in=3600)
        agent = new_agent(origin).add_origin("far", azure, credentialsSecret=None, caSecret="ca")
        agent.secrets["ca"] = {"ca.crt": authority.certificate.read_text()}
        agent.env |= {
            "AZURE_CLIENT_ID": "client",
            "AZURE_TENANT_ID": "tenant",
            "AZURE_AUTHORITY_HOST": login.endpoint.url,
        }
        agent.env["AZURE_FEDERATED_TOKEN_FILE"] = str(scratch / "token")
        assert_writes_and_copies(agent.start().s3, azure, prefix)
        (exchange,) = login.take()
        assert parse_qs(exchange.body.decode())["client_assertion"] == ["the-pods-token"]


@pytest.mark.parametrize("store", ["azure", "gcs"], indirect=True)
def test_wrong_keys_and_a_missing_bucket_are_named(new_agent, origin, store):
    agent = new_agent(origin).add_origin("far", store, credentialsSecret="wrong")
    agent.secrets["wrong"] = {"AZURE_STORAGE_ACCOUNT_KEY": "d3Jvbmc="}
    agent.secrets["wrong"]["other.json"] = service_account_key(rsa.generate_private_key(65537, 2048))
    agent.add_origin("none", store, **{"container" if store.kind == "azure" else "bucket": None}).start()
    refusal = agent.s3.get("/far/file")
    assert refusal.status == 503 and f"spec.origins[far].{store.kind}.credentialsSecret" in refusal.body.decode()
    assert agent.s3.get("/none?list-type=2").error == (404, "NoSuchBucket")
    assert all("error" in each for each in agent.report()["origins"])


def test_googles_errors_become_those_that_clients_act_on(new_agent, origin, gcs, monkeypatch):
    s3 = new_agent(origin).add_origin("far", gcs).start().s3
    for given, expected in [
        ((429, "TooManyRequests"), (503, "SlowDown")),
        ((500, "InternalError"), (503, "ServiceUnavailable")),
        ((403, "AccessDenied"), (403, "AccessDenied")),
        ((413, "EntityTooLarge"), (400, "EntityTooLarge")),
    ]:
        monkeypatch.setattr(gcs.server, "rule", lambda _, given=given: Response.error(*given))
        assert s3.request("PUT", "/far/file", b"data").error == expected
    failures = iter([Response.error(503, "ServiceUnavailable"), None])
    monkeypatch.setattr(gcs.server, "rule", lambda exchange: next(failures, gcs.answer(exchange)))
    gcs.put("retried", b"data")
    assert s3.get("/far/retried").body == b"data"


def test_without_a_key_the_token_comes_from_the_metadata_server(new_agent, origin, gcs, prefix):
    with Proxy(origin) as metadata:
        metadata.rule = lambda _: json_response(access_token=NODE_TOKEN, expires_in=3600)
        agent = new_agent(origin).add_origin("far", gcs, credentialsSecret=None)
        agent.env |= dict.fromkeys(("GCE_METADATA_HOST", "GCE_METADATA_IP"), metadata.endpoint.address)
        agent.env["HOME"] = str(agent.directory)
        assert_writes_and_copies(agent.start().s3, gcs, prefix)
        assert len(metadata.take()) == 1


def test_a_generation_is_the_version_and_gzip_comes_as_stored(new_agent, origin, gcs, prefix, monkeypatch):
    monkeypatch.setattr(gcs, "keeps_versions", True)
    agent = new_agent(origin, consistency={"maxStaleness": "1h"}, prefetch={"enabled": False})
    s3, key = agent.add_origin("far", gcs).start().s3, f"{prefix}/file"
    old = gcs.put(key, gzip.compress(content(prefix, 3 * MIB)), {"content-encoding": "gzip"})
    first = s3.get(f"/far/{key}", range="bytes=0-9")
    assert (first.body, first.headers["etag"]) == (old[:10], f'"{gcs.blobs[key].generation}-1"')
    gcs.put(key, b"new")
    assert [s3.get(f"/far/{key}").body for _ in range(2)] == [old, b"new"]


def test_more_parts_than_one_compose_takes(new_agent, origin, gcs, prefix):
    s3, at = new_agent(origin).add_origin("far", gcs).start().s3.boto, {"Bucket": "far", "Key": prefix}
    at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
    parts = [
        {"PartNumber": n, "ETag": s3.upload_part(**at, PartNumber=n, Body=bytes([n]))["ETag"]} for n in range(1, 70)
    ]
    s3.complete_multipart_upload(**at, MultipartUpload={"Parts": parts})
    assert gcs.get(prefix) == bytes(range(1, 70)) and gcs.keys(".datacache-uploads/") == []


def test_hadoops_folders_in_azure_are_no_objects_and_a_clients_metadata_makes_none(new_agent, origin, azure, prefix):
    s3 = new_agent(origin).add_origin("far", azure).start().s3
    azure.client.upload_blob(f"{prefix}/folder", b"", metadata={"hdi_isfolder": "true"})
    s3.boto.put_object(Bucket="far", Key=f"{prefix}/folder/file", Body=b"data", Metadata={"hdi_isfolder": "true"})
    listed = s3.boto.list_objects_v2(Bucket="far", Prefix=prefix)["Contents"]
    assert [each["Key"] for each in listed] == [f"{prefix}/folder/file"]
    assert [s3.get(f"/far/{prefix}/folder{rest}").status for rest in ("", "/file")] == [404, 200]
