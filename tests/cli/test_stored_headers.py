"""Whatever headers a file was stored with, the command reads it."""

import httpx
import pytest

from fullrank_gateway.api.connections.request_limits import MAX_HEADERS
from fullrank_gateway.objects.limits import MAX_METADATA_BYTES
from tests.cli.clusters import document

META = "x-fullrank-meta-"
STORED = {
    "95 entries": {f"{META}{number}": "v" for number in range(95)},
    "the most entries": {f"{META}{number:03x}": "v" for number in range(MAX_HEADERS - 10)},
    "the longest value": {f"{META}a": "\x85" * (MAX_METADATA_BYTES // 2 - 1)},
    "the longest name": {META + "n" * MAX_METADATA_BYTES: ""},
    "odd names": {META: "", f"{META}!#$%&'*+.^_`|~": "content-length: 1"},
    # Python's parser of mail, which http.client uses, fails on this one.
    "odd parameters": {"content-type": "multipart/mixed; boundary*=a; boundary*0=b"},
}


@pytest.mark.parametrize("case", STORED)
def test_a_file_is_read_whatever_its_headers(cluster, run, bucket, tmp_path, case):
    headers = {name: value.encode() for name, value in STORED[case].items()}
    headers["authorization"] = f"Bearer {cluster.token}"
    url = f"{cluster.url}/v1/files/{bucket}/f"
    httpx.put(url, content=b"content", headers=headers, trust_env=False).raise_for_status()

    document(run("get", f"{bucket}/f", tmp_path / "f", "--json"))
    assert (tmp_path / "f").read_bytes() == b"content"
    assert document(run("stat", f"{bucket}/f", "--json"))["metadata"] == {
        name.removeprefix(META): value for name, value in STORED[case].items() if META in name
    }
