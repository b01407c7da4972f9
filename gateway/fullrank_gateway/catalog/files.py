"""Looking up buckets and files."""

from collections.abc import Sequence
from typing import Any

from msgspec import msgpack
from sqlalchemy import Connection, Row, bindparam, func, select

from fullrank_gateway.catalog.entries import Bucket, CorsRule, Version
from fullrank_gateway.catalog.listing import PAST, Listing, Query, paginate
from fullrank_gateway.catalog.schema import buckets, files, versions
from fullrank_gateway.catalog.versions import version_of
from fullrank_gateway.errors import NoBucketError, NoFileError

_CURRENT = select(versions).join_from(files, versions).where(files.c.bucket == bindparam("bucket"))
_FIND = _CURRENT.where(files.c.key == bindparam("key"))
_FROM_KEY = (
    _CURRENT.where(files.c.key >= bindparam("start"), files.c.key < bindparam("stop"))
    .order_by(files.c.key)
    .limit(bindparam("rows"))
)
_BUCKET = select(buckets).where(buckets.c.name == bindparam("name"))


def find_bucket(connection: Connection, name: str) -> Bucket | None:
    row = connection.execute(_BUCKET, {"name": name}).first()
    return _bucket_of(row) if row else None


def require_bucket(connection: Connection, name: str) -> Bucket:
    if (bucket := find_bucket(connection, name)) is None:
        raise NoBucketError(name)
    return bucket


def all_buckets(connection: Connection) -> list[Bucket]:
    return sorted(map(_bucket_of, connection.execute(select(buckets))), key=lambda x: x.name)


def find(connection: Connection, bucket: str, key: str) -> Version | None:
    row = connection.execute(_FIND, {"bucket": bucket, "key": key.encode()}).first()
    return version_of(row) if row else None


def require(connection: Connection, bucket: str, key: str) -> Version:
    if (version := find(connection, bucket, key)) is None:
        require_bucket(connection, bucket)
        raise NoFileError(bucket, key)
    return version


def list_page(connection: Connection, bucket: str, query: Query) -> Listing[Version]:
    require_bucket(connection, bucket)

    def fetch(start: bytes, stop: bytes, rows: int, _: Row[Any] | None) -> Sequence[Row[Any]]:
        wanted = {"bucket": bucket, "start": start, "stop": stop, "rows": rows}
        return connection.execute(_FROM_KEY, wanted).all()

    return paginate(fetch, version_of, query)


def count_under(connection: Connection, bucket: str, prefix: str) -> int:
    start = prefix.encode()
    under = files.c.bucket == bucket, files.c.key >= start, files.c.key < start + PAST
    return connection.execute(select(func.count()).select_from(files).where(*under)).scalar_one()


def _bucket_of(row: Row[Any]) -> Bucket:
    cors = msgpack.decode(row.cors, type=tuple[CorsRule, ...]) if row.cors else ()
    return Bucket(row.name, row.code, row.created, row.region, cors)
