"""Large transfers through S3, with one curl process for each stream."""

import hashlib
import os
import resource
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from blake3 import blake3

from benchmarks.sending import Endpoint, exchange
from benchmarks.traffic import content


@dataclass(frozen=True)
class Source:
    """The file that is uploaded. It stays in the page cache."""

    path: Path
    size: int
    digest: bytes
    etag: str

    @classmethod
    def create(cls, directory: Path, size: int) -> "Source":
        path, digest, md5 = directory / "source", blake3(), hashlib.md5()
        with path.open("wb") as file:
            for chunk in content(size):
                file.write(chunk)
                digest.update(chunk)
                md5.update(chunk)
        return cls(path, size, digest.digest(), f'"{md5.hexdigest()}"')


def upload(endpoint: Endpoint, paths: Sequence[str], source: Source) -> float:
    """Store the source at all these paths at once, and return the seconds."""
    urls = [endpoint.url + endpoint.presigned("PUT", path) for path in paths]
    return _together(urls, "size_upload", source.size, "--upload-file", str(source.path))


def download(endpoint: Endpoint, paths: Sequence[str], source: Source) -> float:
    """Return the seconds. The bytes are only counted: `check` compares them."""
    return fetch([endpoint.url + endpoint.presigned("GET", path) for path in paths], source.size)


def fetch(urls: Sequence[str], size: int) -> float:
    return _together(urls, "size_download", size)


def check(endpoint: Endpoint, paths: Sequence[str], source: Source) -> None:
    """Insist on the source's bytes, and on its MD5, so that no store saves itself that work."""

    def check_one(path: str) -> None:
        with exchange("GET", endpoint.url, endpoint.presigned("GET", path), {}) as response:
            if hashlib.file_digest(response, blake3).digest() != source.digest:
                raise AssertionError(f"{endpoint.url}{path} differs from what was stored.")
            if response.getheader("ETag") != source.etag:
                raise AssertionError(f"The ETag of {endpoint.url}{path} is not its MD5.")

    with ThreadPoolExecutor(len(paths)) as threads:
        list(threads.map(check_one, paths))


def client_seconds() -> float:
    """Return the CPU time of all the child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _together(urls: Sequence[str], counter: str, size: int, *flags: str) -> float:
    command = ["curl", "--disable", "--silent", "--show-error", "--noproxy", "*", *flags]
    command += ["--output", os.devnull, "--write-out", f"%{{http_code}} %{{{counter}}}"]
    began = time.perf_counter()
    streams = [subprocess.Popen([*command, url], stdout=subprocess.PIPE, text=True) for url in urls]
    outcomes = [stream.communicate()[0] for stream in streams]
    seconds = time.perf_counter() - began
    for url, stream, outcome in zip(urls, streams, outcomes, strict=True):
        if stream.returncode or outcome != f"200 {size}":
            raise AssertionError(f"{url.partition('?')[0]}: the status and bytes were {outcome}")
    return seconds
