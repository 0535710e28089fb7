"""What is written through the agent is cached, if and when the origin accepts it."""

import io

import pytest
from boto3.s3.transfer import TransferConfig

from harness.process import eventually
from harness.proxy import Response
from harness.s3 import KIB, MIB, content


def is_a_hit(agent, path, data):
    before = agent.metric("origin_bytes_total")
    assert agent.s3.get(path).body == data
    return agent.metric("origin_bytes_total") == before


class Upload:
    def __init__(self, client, prefix):
        self.client, self.path, self.etags = client, f"/lake/{prefix}/parts", {}
        self.names = {"Bucket": "lake", "Key": f"{prefix}/parts"}
        self.names["UploadId"] = client.boto.create_multipart_upload(**self.names)["UploadId"]

    def part(self, number, data, client=None):
        answer = (client or self.client).boto.upload_part(**self.names, PartNumber=number, Body=data)
        self.etags[number] = answer["ETag"]
        return data

    def complete(self, *numbers):
        parts = [{"PartNumber": number, "ETag": self.etags[number]} for number in numbers]
        self.client.boto.complete_multipart_upload(**self.names, MultipartUpload={"Parts": parts})


@pytest.mark.parametrize("with_disk", [True, False])
def test_puts_and_multipart_uploads_are_hits_at_once(new_agent, origin, prefix, with_disk):
    agent = new_agent(origin, blockCache={"enabled": with_disk}).start()
    for size in (1, 40 * KIB, MIB, 3 * MIB + 1, 21 * MIB):
        path, data = f"/lake/{prefix}/{size}", content(prefix, size)
        parts = TransferConfig(multipart_threshold=8 * MIB, multipart_chunksize=5 * MIB + 12_345)
        agent.s3.boto.upload_fileobj(io.BytesIO(data), "lake", path[6:], Config=parts)
        assert is_a_hit(agent, path, data), size
    if with_disk:
        eventually(lambda: agent.queue_blocks() == {"normal": 1 + 1 + 1 + 4 + 21})


def test_a_write_enters_its_tables_ttl_queue_and_its_querys_profile(new_agent, origin, prefix):
    agent = new_agent(origin, tables=[{"name": "t", "location": f"s3://lake/{prefix}", "ttl": "1h"}]).start()
    agent.s3.request("PUT", f"/lake/{prefix}/a", content(prefix, 2 * MIB), x_datacache_query="load")
    eventually(lambda: agent.queue_blocks() == {"ttl": 2} and agent.api("profile/load")["writtenBytes"] == 2 * MIB)


def test_only_the_parts_that_the_completion_lists_are_cached(agent, prefix):
    upload, size = Upload(agent.s3, prefix), 5 * MIB + 7
    last = upload.part(9, content("9", 100))
    upload.part(1, content("replaced", size))
    upload.part(2, content("left out", size))
    first = upload.part(1, content("1", size + 1))
    upload.complete(1, 9)
    assert is_a_hit(agent, upload.path, first + last)
    eventually(lambda: agent.queue_blocks() == {"normal": 6})


def test_a_part_that_was_replaced_behind_the_agent_is_not_taken_for_its_own(agent, origin, prefix):
    upload = Upload(agent.s3, prefix)
    upload.part(1, content("ours", 5 * MIB))
    data = upload.part(1, content("theirs", 5 * MIB), origin) + upload.part(2, b"end")
    upload.complete(1, 2)
    assert not is_a_hit(agent, upload.path, data)


def test_what_the_origin_does_not_accept_leaves_nothing(agent, proxy, stored, prefix):
    path, old = stored(3 * MIB)
    assert agent.s3.request("PUT", path, content(path, 3 * MIB, 1), if_none_match="*").status == 412
    aborted = Upload(agent.s3, prefix)
    aborted.part(1, content("aborted", 2 * MIB))
    agent.s3.boto.abort_multipart_upload(**aborted.names)
    failed = Upload(agent.s3, prefix)
    failed.part(1, content("failed", 2 * MIB))
    proxy.once(lambda _: Response.error(200, "InternalError"))
    with pytest.raises(Exception, match="InternalError"):
        failed.complete(1)
    eventually(lambda: agent.queue_blocks() == {})
    assert agent.s3.get(path).body == old and agent.s3.get(failed.path).status == 404


def test_an_overwrite_behind_the_agent_wins_over_what_was_written_through_it(agent, stored):
    path, _ = stored(1)
    agent.s3.put(path, content(path, MIB, 1))
    _, newer = stored(MIB, version=2)
    assert agent.s3.get(path).body == newer
