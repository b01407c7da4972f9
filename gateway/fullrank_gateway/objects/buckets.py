"""Making, listing and deleting buckets."""

from fullrank_gateway.catalog import files, history
from fullrank_gateway.catalog.changes import BUCKET_COPIES, Proposal
from fullrank_gateway.catalog.entries import Bucket, BucketDeleted
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.objects.choice import choose_code
from fullrank_gateway.objects.commits import Committer
from fullrank_gateway.objects.limits import check_bucket


class Buckets:
    def __init__(self, cluster: Cluster, committer: Committer) -> None:
        self._cluster = cluster
        self._committer = committer

    async def all(self) -> list[Bucket]:
        self._cluster.require_current()
        return await self._cluster.catalog.read(files.all_buckets)

    async def get(self, name: str) -> Bucket:
        check_bucket(name)
        self._cluster.require_current()
        return await self._cluster.catalog.read(files.require_bucket, name)

    async def put(self, name: str, code: str | None) -> tuple[Bucket, bool]:
        """Return the bucket, and whether it is new. With no `code`, it keeps the one it has."""
        check_bucket(name)
        self._cluster.require_current()
        if code is not None:
            code = (await choose_code(self._cluster, code)).name
        old = await self._cluster.catalog.read(files.find_bucket, name)
        if old and code in (None, old.code):
            return old, False
        bucket = Bucket(name, code, old.created if old else history.now())
        change = await self._committer.commit(Proposal(bucket, BUCKET_COPIES))
        return bucket, change.replaced is None

    async def delete(self, name: str) -> None:
        check_bucket(name)
        await self._committer.commit(Proposal(BucketDeleted(name), BUCKET_COPIES))
