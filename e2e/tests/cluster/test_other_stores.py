"""Entries of `spec.origins` on a cluster."""

import pytest

from harness.agent import secret
from harness.cluster import HOST, warm_up_job
from harness.process import eventually
from harness.s3 import MIB, content
from harness.stores.gcs import gcs

pytestmark = pytest.mark.cluster


def test_origins_join_running_agents_and_each_has_its_own_condition(lake, cache):
    lake.apply(cache(clients=[{"name": "engines", "read": ["s3://"]}]))
    lake.await_ready("analytics")
    pods = {pod["metadata"]["uid"] for pod in lake.pods()}
    with gcs(HOST) as store:
        data = store.put("model", content("model", 5 * MIB))
        lake.apply(secret("gcs-keys", store.secrets["gcs-keys"]), secret("keytab", {"keytab": b"\x05\x02"}))
        hdfs = {"nameNodes": [f"{HOST}:1"], "kerberosSecret": "keytab"}
        lake.patch("analytics", origins=[{"bucket": "models", "gcs": store.settings}, {"bucket": "down", "hdfs": hdfs}])
        assert "the keytab holds no key" in lake.await_condition("analytics", "Degraded", "OriginUnavailable")
        lake.await_ready("analytics")
        origins = lake.get("datacache", "analytics")["status"]["origins"]
        assert {each["bucket"]: each["conditions"][0]["status"] for each in origins} == {
            "models": "True",
            "down": "False",
        }
        assert "check spec.origins[down].hdfs" in lake.doctor()

        lake.apply(warm_up_job("models", {"location": "s3://models/"}))
        eventually(lambda: lake.get("warmupjob", "models").get("status", {}).get("phase") == "Succeeded", 60)
        store.server.rule = lambda exchange: store.answer(exchange) if exchange.method == "HEAD" else None
        assert lake.client("analytics-engines").get("/models/model").body == data
    assert {pod["metadata"]["uid"] for pod in lake.pods()} == pods
