"""The services of one gateway, which REST routes and S3 operations call."""

from dataclasses import dataclass

from fastapi import Request

from fullrank_gateway.access.keys import Keys
from fullrank_gateway.access.resealing import Resealer
from fullrank_gateway.api.admission import Admission
from fullrank_gateway.api.metering import Meter
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.counters import Counters
from fullrank_gateway.credentials import Credentials
from fullrank_gateway.healing.sweep.sweeper import Sweeper
from fullrank_gateway.jobs.leadership import Leadership
from fullrank_gateway.jobs.queue import Jobs
from fullrank_gateway.jobs.scheduler import Scheduler
from fullrank_gateway.jobs.submission import JobSubmitter
from fullrank_gateway.objects.buckets import Buckets
from fullrank_gateway.objects.files import Files
from fullrank_gateway.objects.multipart import Multipart
from fullrank_gateway.objects.own_codes import OwnCodes
from fullrank_gateway.recovery.backup import Backups
from fullrank_gateway.status.gauges import CatalogGauges
from fullrank_gateway.status.monitor import Monitor


@dataclass(frozen=True)
class Services:
    credentials: Credentials
    cluster: Cluster
    files: Files
    buckets: Buckets
    multipart: Multipart
    own_codes: OwnCodes
    keys: Keys
    sweeper: Sweeper
    scheduler: Scheduler
    leadership: Leadership
    jobs: Jobs
    submitter: JobSubmitter
    monitor: Monitor
    gauges: CatalogGauges
    counters: Counters
    meter: Meter
    admission: Admission
    backups: Backups
    resealer: Resealer


def services_of(request: Request) -> Services:
    services: Services = request.state.services
    return services
