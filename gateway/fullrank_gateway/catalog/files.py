"""Looking up buckets and files."""

from collections.abc import Sequence

from msgspec import msgpack
from sqlalchemy import Connection, and_, bindparam, func, select

from fullrank_gateway.catalog.entries import Bucket, CorsRule, Version
from fullrank_gateway.catalog.listing import PAST, Listing, Query, paginate
from fullrank_gateway.catalog.schema import buckets, files, versions
from fullrank_gateway.catalog.statement import Row, Statement
from fullrank_gateway.catalog.versions import version_of
from fullrank_gateway.errors import NoBucketError, NoFileError

_THE_BUCKET = buckets.c.name == bindparam("bucket")
_BUCKET = Statement(select(buckets).where(_THE_BUCKET))
# It has a row if the bucket exists, and that is all nulls unless the file does.
_FIND = Statement(
    select(versions)
    .select_from(buckets)
    .outerjoin(files, and_(files.c.bucket == buckets.c.name, files.c.key == bindparam("key")))
    .outerjoin(versions, versions.c.id == files.c.version)
    .where(_THE_BUCKET)
)
_FROM_KEY = Statement(
    select(versions)
    .join_from(files, versions)
    .where(files.c.bucket == bindparam("bucket"))
    .where(files.c.key >= bindparam("start"), files.c.key < bindparam("stop"))
    .order_by(files.c.key)
    .limit(bindparam("rows"))
)


def find_bucket(connection: Connection, name: str) -> Bucket | None:
    row = _BUCKET.first(connection, bucket=name)
    return _bucket_of(row) if row else None


def require_bucket(connection: Connection, name: str) -> Bucket:
    if (bucket := find_bucket(connection, name)) is None:
        raise NoBucketError(name)
    return bucket


def all_buckets(connection: Connection) -> list[Bucket]:
    return sorted(map(_bucket_of, connection.execute(select(buckets))), key=lambda x: x.name)


def find(connection: Connection, bucket: str, key: str) -> Version | None:
    """Raises NoBucketError."""
    if (row := _FIND.first(connection, bucket=bucket, key=key.encode())) is None:
        raise NoBucketError(bucket)
    return version_of(row) if row.id else None


def require(connection: Connection, bucket: str, key: str) -> Version:
    if (version := find(connection, bucket, key)) is None:
        raise NoFileError(bucket, key)
    return version


def list_page(connection: Connection, bucket: str, query: Query) -> Listing[Version]:
    require_bucket(connection, bucket)

    def fetch(start: bytes, stop: bytes, rows: int, _: Row | None) -> Sequence[Row]:
        return _FROM_KEY.rows(connection, bucket=bucket, start=start, stop=stop, rows=rows)

    return paginate(fetch, version_of, query)


def count_under(connection: Connection, bucket: str, prefix: str) -> int:
    start = prefix.encode()
    under = files.c.bucket == bucket, files.c.key >= start, files.c.key < start + PAST
    return connection.execute(select(func.count()).select_from(files).where(*under)).scalar_one()


def _bucket_of(row: Row) -> Bucket:
    cors = msgpack.decode(row.cors, type=tuple[CorsRule, ...]) if row.cors else ()
    return Bucket(row.name, row.code, row.created, row.region, cors)
