from pathlib import Path

import pytest

from tests.clients import programs
from tests.clients.situations import in_both_ways

pytestmark = in_both_ways

SCRIPT = Path(__file__).with_name("parquet.py")


@pytest.fixture(params=["pyarrow", "s3fs"])
def parquet(request, store, variables):
    command = (programs.PYTHON, "-I", SCRIPT, request.param, store.url)
    return lambda *steps: programs.run(*command, *steps, variables=variables)


def test_a_table_is_written_and_then_read_by_ranges(parquet, store, bucket, fault):
    store.rest.make_bucket(bucket)
    parquet(f"write={bucket}/before")
    store.put(bucket, {"rest": store.files(bucket)["before"]})
    fault()

    reads = [f"{what}={bucket}/{key}" for key in ("before", "rest") for what in ("column", "whole")]
    with store.logged() as entries:
        parquet(*reads, f"write={bucket}/after", f"whole={bucket}/after", f"folders={bucket}/a b")

    for key in ("before", "rest", "after"):
        request = {"method": "GET", "path": f"/{bucket}/{key}"}
        statuses = [each["status"] for each in entries if request.items() <= each.items()]
        # The footer comes first, and says where the rest is.
        assert len(statuses) > 1 and set(statuses) == {206}
    files = store.files(bucket)
    assert files.keys() == {"before", "rest", "after"} and len(set(files.values())) == 1
