"""AWS's names for the operations, by which the metrics count them."""

from fullrank_gateway.api.s3 import (
    acls,
    attributes,
    buckets,
    completion,
    copies,
    cors,
    deletes,
    listings,
    multipart,
    reads,
    tags,
    writes,
)
from fullrank_gateway.api.s3.request import Request
from fullrank_gateway.api.s3.routes import Operation

_NAMES: dict[object, str] = {
    buckets.list_buckets: "ListBuckets",
    buckets.create: "CreateBucket",
    buckets.head: "HeadBucket",
    buckets.delete: "DeleteBucket",
    buckets.location: "GetBucketLocation",
    buckets.versioning: "GetBucketVersioning",
    listings.list_objects: "ListObjects",
    listings.list_versions: "ListObjectVersions",
    listings.list_uploads: "ListMultipartUploads",
    deletes.delete_many: "DeleteObjects",
    deletes.delete: "DeleteObject",
    cors.get: "GetBucketCors",
    cors.put: "PutBucketCors",
    cors.delete: "DeleteBucketCors",
    acls.get: "Get{resource}Acl",
    acls.put: "Put{resource}Acl",
    writes.put: "PutObject",
    reads.get: "{verb}Object",
    attributes.get: "GetObjectAttributes",
    tags.get: "GetObjectTagging",
    tags.put: "PutObjectTagging",
    tags.delete: "DeleteObjectTagging",
    multipart.begin: "CreateMultipartUpload",
    multipart.put_part: "UploadPart",
    multipart.list_parts: "ListParts",
    multipart.abort: "AbortMultipartUpload",
    completion.complete: "CompleteMultipartUpload",
    copies.copy_object: "CopyObject",
    copies.copy_part: "UploadPartCopy",
}


def name_of(operation: Operation, request: Request) -> str:
    return _NAMES.get(operation.run, "").format(
        resource="Object" if request.key else "Bucket",
        verb="Head" if request.method == "HEAD" else "Get",
    )
