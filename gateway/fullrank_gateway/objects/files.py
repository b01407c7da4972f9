"""Writing, opening, listing and deleting files."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager, closing, suppress
from dataclasses import dataclass, field

from blake3 import blake3
from msgspec import structs

from fullrank.codes import Code
from fullrank.codes.own.code import OwnCode
from fullrank.errors import DamagedPieceError
from fullrank_gateway.catalog import files, history, layout
from fullrank_gateway.catalog.changes import Condition, Proposal
from fullrank_gateway.catalog.entries import Extent, File, FileDeleted, Version
from fullrank_gateway.catalog.files import Listing
from fullrank_gateway.catalog.layout import PlacedExtent
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.errors import PreconditionError, TooSlowError, UnavailableError
from fullrank_gateway.objects import limits
from fullrank_gateway.objects.body import Body
from fullrank_gateway.objects.choice import choose_code
from fullrank_gateway.objects.commits import Committer
from fullrank_gateway.objects.leases import Leases
from fullrank_gateway.objects.reading import ExtentReader
from fullrank_gateway.objects.writing import FileWriter

# The commit raises this to the number of copies that the file's own record has.
_TOMBSTONE_COPIES = 2

# Waits until this many more bytes may move.
Pace = Callable[[int], Awaitable[None]]


@dataclass(frozen=True, kw_only=True)
class Upload:
    bucket: str
    key: str
    # None takes the bucket's, or else the cluster's.
    code: str | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    metadata: Mapping[str, str] = field(default_factory=dict)
    condition: Condition | None = None


class Files:
    def __init__(self, cluster: Cluster, committer: Committer, leases: Leases) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._committer = committer
        self._leases = leases

    async def put(self, upload: Upload, body: Body) -> tuple[Version, bool]:
        """Return the durable file, and whether its key is new. An error keeps the old value."""
        writer = FileWriter(self._cluster, await self._check(upload))

        async def write() -> Version:
            await writer.write(body)
            digest = file_digest(writer.extents)
            return Version(
                id=writer.version,
                bucket=upload.bucket,
                key=upload.key,
                size=writer.size,
                code=writer.code.name,
                code_version=writer.code.version,
                digest=digest,
                etag=f"b3-{digest[:16].hex()}",
                modified=history.now(),
                headers=dict(upload.headers),
                metadata=dict(upload.metadata),
            )

        return await self._store(writer, write, upload.condition)

    async def recode(self, old: Version, code: Code, pace: Pace) -> None:
        """Store an open version again under `code`, with all else as it was.

        Raises PreconditionError if the file changes meanwhile: that change wins.
        """
        writer = FileWriter(self._cluster, code, whole=True)

        async def paced(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
            async for chunk in chunks:
                await pace(len(chunk))
                yield chunk

        async def write() -> Version:
            while writer.size < old.size:
                # Cut as before, so that the file keeps its digest.
                size = (await self._extent_at(old, writer.size)).size
                async with aclosing(self.read(old, writer.size, writer.size + size)) as chunks:
                    await writer.write(Body(paced(chunks), size=size), size)
            if file_digest(writer.extents) != old.digest:
                raise DamagedPieceError("What was read does not match the file's digest.")
            return structs.replace(
                old, id=writer.version, code=code.name, code_version=code.version
            )

        def unchanged(current: Version | None) -> None:
            if current is None or current.id != old.id:
                raise PreconditionError("The file changed during the recode.")

        await self._store(writer, write, unchanged)

    @asynccontextmanager
    async def open(self, bucket: str, key: str) -> AsyncIterator[Version]:
        """Yield the current version, which `read` can read until the block ends."""
        self._check_name(bucket, key)
        version = await self._catalog.read(files.require, bucket, key)
        with self._leases.hold(version.id):
            yield version

    async def read(self, version: Version, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Yield verified bytes. Raises NotDecodableError rather than yield too few."""
        while start < stop:
            extent = await self._extent_at(version, start)
            end = min(stop, extent.start + extent.size)
            reader = ExtentReader(self._cluster, extent)
            async with aclosing(reader.chunks(start - extent.start, end - extent.start)) as chunks:
                async for chunk in chunks:
                    yield chunk
            start = end

    async def extents(self, version: Version) -> list[PlacedExtent]:
        return await self._catalog.read(layout.extents_of, version.id)

    async def delete(self, bucket: str, key: str, condition: Condition | None = None) -> None:
        self._check_name(bucket, key)
        entry = FileDeleted(bucket, key)
        await self._committer.commit(Proposal(entry, _TOMBSTONE_COPIES, condition=condition))

    async def page(
        self, bucket: str, *, prefix: str, delimiter: str, after: str, limit: int
    ) -> Listing:
        limits.check_bucket(bucket)
        self._cluster.require_current()
        limit = min(limit, limits.MAX_PAGE)
        return await self._catalog.read(
            files.list_page, bucket, prefix=prefix, delimiter=delimiter, after=after, limit=limit
        )

    async def count(self, bucket: str, prefix: str) -> int:
        return await self._catalog.read(files.count_under, bucket, prefix)

    async def _check(self, upload: Upload) -> Code:
        """Refuse what can be refused before the body is read, and return the code."""
        self._check_name(upload.bucket, upload.key)
        limits.check_metadata(upload.headers, upload.metadata)
        bucket = await self._catalog.read(files.require_bucket, upload.bucket)
        code = await choose_code(self._cluster, bucket.code if upload.code is None else upload.code)
        if upload.condition:
            upload.condition(await self._catalog.read(files.find, upload.bucket, upload.key))
        return code

    async def _extent_at(self, version: Version, offset: int) -> PlacedExtent:
        extent = await self._catalog.read(layout.extent_at, version.id, offset)
        if extent is None or offset >= extent.start + extent.size:
            raise UnavailableError("The file was replaced during the read. Read it again.")
        return extent

    async def _store(
        self,
        writer: FileWriter,
        write: Callable[[], Awaitable[Version]],
        condition: Condition | None,
    ) -> tuple[Version, bool]:
        tenure = self._committer.tenure
        with closing(writer):
            try:
                try:
                    stored = await self._in_time(write)
                    await writer.require_still_safe()
                except Exception:
                    await writer.discard()
                    raise
                code = writer.code
                matrix = code.label if isinstance(code, OwnCode) else None
                file, copies = File(stored, tuple(writer.extents), matrix), code.survives() + 1
                change = await self._committer.commit(
                    Proposal(file, copies, writer.placement, condition), tenure
                )
            except BaseException:
                # The catalog may hold the file after all, so it decides what is garbage.
                await writer.condemn(placed=True)
                raise
            await writer.hand_over()
        return stored, change.replaced is None

    async def _in_time(self, write: Callable[[], Awaitable[Version]]) -> Version:
        seconds, began = self._cluster.tuning.upload_time, history.now()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                stored = await write()
            # The quarantine goes by the wall clock, which can jump, and runs on during a sleep.
            if history.now() - began < seconds * 1000:
                return stored
        raise TooSlowError(f"An upload may take {seconds / 3600:g} hours at most.")

    def _check_name(self, bucket: str, key: str) -> None:
        limits.check_bucket(bucket)
        limits.check_key(key)
        self._cluster.require_current()


def file_digest(extents: Iterable[Extent]) -> bytes:
    """BLAKE3 of each extent's size, as eight little-endian bytes, and digest."""
    return blake3(
        b"".join(each.size.to_bytes(8, "little") + each.digest for each in extents)
    ).digest()
