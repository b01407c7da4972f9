"""Writes or reads a Parquet file. It runs in the clients' own Python, not in the project's.

python parquet.py pyarrow|s3fs ENDPOINT write|column|whole|folders=BUCKET/KEY ...
"""

import os
import random
import sys

import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import s3fs

ROWS, ROW_GROUPS, ROW_BYTES = 3000, 3, 4000


def filesystem(library, endpoint):
    """With a region, neither library asks AWS for one."""
    key, secret = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
    if library == "s3fs":
        options = {"endpoint_url": endpoint, "region_name": "us-east-1"}
        return s3fs.S3FileSystem(key=key, secret=secret, client_kwargs=options)
    return pyarrow.fs.S3FileSystem(
        access_key=key,
        secret_key=secret,
        endpoint_override=endpoint,
        region="us-east-1",
        tls_ca_file_path=os.getenv("AWS_CA_BUNDLE"),
    )


def table():
    chance = random.Random(0)
    return pa.table({"id": range(ROWS), "blob": [chance.randbytes(ROW_BYTES) for _ in range(ROWS)]})


def round_trip_in_folders(files, path):
    """A partitioned table has the library make, list and remove folders."""
    sent = pa.table({"id": range(6), "part": list("aabbcc")})
    pq.write_to_dataset(sent, path, partition_cols=["part"], filesystem=files)
    found = pq.read_table(path, filesystem=files)
    assert found.sort_by("id").to_pydict() == sent.to_pydict()
    if isinstance(files, s3fs.S3FileSystem):
        files.rm(path, recursive=True)
    else:
        files.delete_dir(path)


def main(library, endpoint, *steps):
    files, expected = filesystem(library, endpoint), table()
    for action, path in (step.split("=") for step in steps):
        if action == "write":
            pq.write_table(expected, path, filesystem=files, row_group_size=ROWS // ROW_GROUPS)
        elif action == "folders":
            round_trip_in_folders(files, path)
        else:
            columns = ["id"] if action == "column" else ["id", "blob"]
            found = pq.read_table(path, filesystem=files, columns=columns)
            assert found.equals(expected.select(columns)), f"{path} holds other values."


if __name__ == "__main__":
    main(*sys.argv[1:])
