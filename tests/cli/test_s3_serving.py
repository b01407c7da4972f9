"""The S3 port of a real `up` or `gateway`, and what they tell its clients."""

import json
import socket
from urllib.parse import urlsplit

import boto3
import pytest

from fullrank_cli.launcher import LocalCluster
from fullrank_gateway.settings import S3Settings
from tests.blocking import BlockingClient
from tests.cli.clusters import serving
from tests.cli.support import cause, spawned


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]


@pytest.fixture
def s3(monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    monkeypatch.setenv("no_proxy", "*")
    session = boto3.Session(region_name="us-east-1")

    def client_of(given):
        # Without these, boto3 would look for the user's own keys, and turn to AWS.
        assert str(given["s3_url"]).startswith("http://127.0.0.1:")
        assert all((given["access_key"], given["secret_key"]))
        return session.client(
            "s3",
            endpoint_url=given["s3_url"],
            aws_access_key_id=given["access_key"],
            aws_secret_access_key=given["secret_key"],
        )

    return client_of


@pytest.mark.parametrize("command", ["gateway", "up"])
def test_a_named_port_that_is_in_use_stops_the_start(tmp_path, taken, command):
    line = cause(spawned(command, f"--data={tmp_path}", "--port=0", f"--s3-port={taken}"))
    assert f"Port {taken} on 127.0.0.1 is in use" in line
    assert "--s3-port" in line
    assert not (tmp_path / "nodes").exists()


def test_cluster_json_and_a_new_key_each_open_s3(cluster, client, run, bucket, s3):
    published = json.loads((cluster.directory / "cluster.json").read_text())
    s3(published).put_object(Bucket=bucket, Key="a", Body=b"a")
    key = json.loads(run("keys", "create", "--read-only", "--json").stdout)
    assert s3(key).get_object(Bucket=bucket, Key="a")["Body"].read() == b"a"
    client.revoke_key(key["id"])


@pytest.mark.slow
def test_s3_moves_from_a_port_in_use_says_so_and_then_stays(tmp_path, taken, s3):
    log, classes = [], {"GLACIER": "rep-1"}
    options = S3Settings(s3_port=taken, s3_port_may_move=True, storage_classes=classes)
    with LocalCluster(tmp_path, nodes=1, s3=options, log=log.append) as cluster:
        first = cluster.description
        assert urlsplit(first["s3_url"]).port != taken
        assert any(f"Port {taken} is taken" in line for line in log)
        cluster.kill_gateway()
        cluster.start_gateway()
        s3(first).put_object(Bucket="default", Key="a", Body=b"a", StorageClass="GLACIER")
        with BlockingClient.of(cluster) as client:
            assert client.layout("default", "a")["code"] == "rep-1"


@pytest.mark.slow
def test_with_s3_off_cluster_json_has_no_key(tmp_path):
    with serving("gateway", f"--data={tmp_path}", "--s3-port=off") as (_, ready):
        published = json.loads((tmp_path / "cluster.json").read_text())
    assert [ready["s3_url"], *map(published.get, ("s3_url", "access_key", "secret_key"))] == [
        None
    ] * 4
