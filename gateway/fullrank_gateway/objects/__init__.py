"""Files and buckets: the one write path and the one read path under every API."""

from fullrank_gateway.objects.body import Body
from fullrank_gateway.objects.buckets import Buckets
from fullrank_gateway.objects.commits import Committer
from fullrank_gateway.objects.files import Files, Upload
from fullrank_gateway.objects.leases import Leases
from fullrank_gateway.objects.own_codes import OwnCodes

__all__ = ["Body", "Buckets", "Committer", "Files", "Leases", "OwnCodes", "Upload"]
