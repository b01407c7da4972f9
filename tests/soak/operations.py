"""What clients do, and what each may be told."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from unittest.mock import patch

import httpx

from fullrank import get_code
from tests.harness import noise, path_of
from tests.parts import Parts, outcome
from tests.soak.plan import STREAMED_BYTES
from tests.soak.world import File

_METADATA = "x-fullrank-meta-"
_REFUSALS = (503, 507)


async def put(world, *, key, size, code, label, kind=None):
    """Return whether it was acknowledged."""
    file, figures = _file(size, code, label), world.figures
    old = world.files.get(key)
    response = await _change(world, key, file, _upload(world, key, file, file.data))
    if response is None:
        return False
    figures.operations[kind or ("overwrite" if old else "put")] += 1
    if response.status_code in _REFUSALS:
        # With one piece short, each of these codes still survives a loss.
        assert world.takers < get_code(code).n - 1, f"No fault explains this: {response.text}"
        figures.refusals[f"put {response.status_code}"] += 1
        await check(world, key)
        return False
    assert response.status_code == (200 if old else 201), response.text
    assert _described(response.json()) == _summary(file)
    world.files[key] = file
    figures.acknowledged_bytes += size
    figures.files_by_code[code] += 1
    figures.files_by_extents[str(-(-size // world.cluster.cluster.tuning.extent_bytes))] += 1
    return True


async def put_parts(world, *, key, size, code, label):
    """Store a file through S3, in three parts of which one is sent twice."""
    file, figures = _file(size, code, label), world.figures
    response = await _change(world, key, file, _upload_parts(world, key, file))
    if response is None:
        return
    figures.operations["put_parts"] += 1
    if response.status_code in _REFUSALS:
        # A fault between a part and the completion may leave that part with no loss to spare.
        explained = world.takers < get_code(code).n or world.striking
        assert explained, f"No fault explains this: {response.text}"
        figures.refusals[f"put_parts {response.status_code}"] += 1
        await check(world, key)
        return
    assert outcome(response) == (200,), response.text
    world.files[key] = file
    figures.acknowledged_bytes += size
    figures.files_by_code[code] += 1


async def stream(world, **file):
    """Store a file as one long extent."""
    gateway = world.cluster.cluster
    with patch.object(gateway, "tuning", replace(gateway.tuning, extent_bytes=STREAMED_BYTES)):
        await put(world, **file, kind="stream")


async def abandon(world, *, key, size, code, label):
    """Hang up before an upload's last byte."""
    file = _file(size, code, label)

    async def body():
        yield file.data[:-1]
        raise InterruptedError

    with suppress(InterruptedError):
        response = await _upload(world, key, file, body())
        assert response.status_code in _REFUSALS, response.text
    world.figures.operations["abandon"] += 1
    await check(world, key)


async def delete(world, *, key):
    response = await world.cluster.http.delete(path_of(key))
    assert response.status_code == (204 if key in world.files else 404), response.text
    world.figures.operations["delete" if world.files.pop(key, None) else "not_found"] += 1


async def get(world, *, key):
    kind = "get" if key in world.files else "not_found"
    await check(world, key)
    world.figures.operations[kind] += 1


async def get_range(world, *, key, start, length):
    """`start` is a share of the file's size, which the plan does not know."""
    if key not in world.files or not world.files[key].data:
        await get(world, key=key)
        return
    first = int(start * (len(world.files[key].data) - 1))
    await check(world, key, slice(first, first + length))
    world.figures.operations["get_range"] += 1


async def listing(world, *, prefix, delimiter, limit):
    await check_listing(world, prefix, delimiter, limit)
    world.figures.operations["listing"] += 1


async def recode(world, *, key, code):
    path = path_of(key, route="recode")
    if key in world.files:
        await _recode(world, [key], code, path, {})
        world.figures.operations["recode"] += 1
    else:
        await world.call("POST", path, 404, code=code)
        world.figures.operations["not_found"] += 1


async def recode_prefix(world, *, prefix, code):
    keys = [key for key in world.files if key.startswith(prefix)]
    await _recode(world, keys, code, "/v1/recode/default", {"prefix": prefix})
    world.figures.operations["recode_prefix"] += 1


async def scrub(world):
    report = await world.finished(await world.call("POST", "/v1/scrubs", 202))
    assert (report["state"], report["lost_files"]) == ("done", 0), report
    world.figures.operations["scrub"] += 1
    return report


async def check(world, key, part=None):
    """Read the file or a part, and hold the answer to what the dictionary has as it begins."""
    file, figures = world.files.get(key), world.figures
    headers = {"Range": f"bytes={part.start}-{part.stop - 1}"} if part else {}
    received, response, broken = bytearray(), None, None
    try:
        async with world.cluster.http.stream("GET", path_of(key), headers=headers) as response:
            async for chunk in response.aiter_raw():
                received += chunk
    except httpx.TransportError as error:
        broken = error
    status = response.status_code if response else None
    if world.is_cut_off and status in (None, 500):
        figures.cut_off += 1
        return
    if file is None:
        figures.wrong_bytes_served += len(received) if status == 200 else 0
        assert status == 404, f"{key!r} was deleted or never stored, and got {status}."
        return
    wanted = file.data[part] if part else file.data
    if status != (206 if part else 200):
        figures.acknowledged_bytes_lost += len(wanted)
        raise AssertionError(f"{key!r} cannot be read: {status} {broken or received.decode()}")
    if wrong := _differing(received, wanted):
        figures.wrong_bytes_served += wrong
        raise AssertionError(f"{key!r} came with {wrong} wrong bytes.")
    assert _announced(response.headers) == _summary(file)[1:], f"{key!r}: {response.headers}"
    figures.verified_bytes += len(received)
    if broken and world.is_cut_off:
        figures.cut_off += 1
    elif lacking := len(wanted) - len(received):
        figures.acknowledged_bytes_lost += lacking
        raise AssertionError(f"{key!r} came {lacking} bytes short: {broken!r}")


async def check_listing(world, prefix="", delimiter="", limit=1000):
    files, prefixes = [], set()
    for key in sorted((key for key in world.files if key.startswith(prefix)), key=str.encode):
        if delimiter and delimiter in key[len(prefix) :]:
            prefixes.add(key[: key.index(delimiter, len(prefix)) + len(delimiter)])
        else:
            files.append((key, _summary(world.files[key])))
    listed, rolled_up, after = [], [], ""
    while after is not None:
        page = await world.cluster.json(
            "/v1/files/default", prefix=prefix, delimiter=delimiter, limit=limit, after=after
        )
        listed += [(each["key"], _described(each)) for each in page["files"]]
        rolled_up += page["prefixes"]
        after = page["next"]
    assert listed == files, f"Listed {listed}, and not {files}."
    assert rolled_up == sorted(prefixes, key=str.encode), f"{rolled_up}, and not {prefixes}."


async def _change(world, key, new, request):
    """Return the answer, or None if the gateway was cut off before it gave one."""
    try:
        response = await request
        if not (world.is_cut_off and response.status_code == 500):
            return response
    except httpx.TransportError:
        if not world.is_cut_off:
            raise
    world.figures.cut_off += 1
    world.undecided[key] = new
    return None


async def decide(world, changes):
    """Take each change that may or may not have happened as it is found, and check all of it."""
    # A gateway goes on with the recode that the one before it had begun.
    for job in (await world.cluster.json("/v1/jobs"))["jobs"]:
        if job["kind"] == "recode":
            await world.finished(job)
    # A cancelled write may still be on its way to the catalog, and its record to the nodes.
    await world.cluster.catalog.write(lambda connection: None)
    await world.cluster.services.janitor.sweep()
    for key, new in changes.items():
        response = await world.cluster.http.head(path_of(key))
        if response.status_code == 200 and _announced(response.headers) == _summary(new)[1:]:
            world.files[key] = new
        await check(world, key)


async def _recode(world, keys, code, path, parameters):
    recoded = {key: replace(world.files[key], code=code) for key in keys}
    request = world.cluster.http.post(path, params={"code": code, **parameters})
    try:
        response = await request
    except httpx.TransportError:
        if not world.is_cut_off:
            raise
    if world.is_cut_off:
        world.figures.cut_off += 1
        world.undecided |= recoded
        return
    assert response.status_code == 202, response.text
    report = await world.finished(response.json())
    assert not report["lost_files"], report
    if report["state"] == "done":
        changed = sum(world.files[key].code != code for key in keys)
        assert report["recoded_files"] == changed, report
        world.files |= recoded
        return
    # A recode places every piece or none, so one node that fails under it is enough.
    explained = world.takers < get_code(code).n or world.striking
    assert explained, f"No fault explains this: {report['error']}"
    world.figures.refusals["recode"] += 1
    await decide(world, recoded)


def _upload(world, key, file, content):
    headers = {
        "content-length": str(len(file.data)),
        "content-type": file.content_type,
        **{_METADATA + name: value for name, value in file.metadata.items()},
    }
    return world.cluster.http.put(
        path_of(key), params={"code": file.code}, content=content, headers=headers
    )


async def _upload_parts(world, key, file):
    """Return the first refusal, or else the answer to the completion. A refused upload stays."""
    upload, third = Parts(copy(world.cluster), key), len(file.data) // 3
    said = {f"x-amz-meta-{name}": value for name, value in file.metadata.items()}
    response = await upload.begin(file.code, {"content-type": file.content_type, **said})
    parts = (file.data[:third], file.data[third : 2 * third], file.data[2 * third :])
    for number, data in [(2, b"replaced"), *enumerate(parts, 1)]:
        if response.status_code == 200:
            response = await upload.put(number, data)
    return await upload.complete() if response.status_code == 200 else response


def _file(size, code, label):
    metadata = {"label": str(label), f"extra-{label % 5}": "x" * (1 + label % 40)}
    return File(noise(size, label), code, f"application/x-{label}", metadata if label % 4 else {})


def _summary(file):
    return len(file.data), file.code, file.content_type, file.metadata


def _described(document):
    return (
        *(document[name] for name in ("size", "code", "content_type")),
        _own(document["metadata"]),
    )


def _announced(headers):
    metadata = {
        name.removeprefix(_METADATA): value
        for name, value in headers.items()
        if name.startswith(_METADATA)
    }
    return headers["x-fullrank-code"], headers["content-type"], _own(metadata)


def _own(metadata):
    """S3 keeps the name of the code that was asked for, which a recode outdates."""
    return {name: value for name, value in metadata.items() if name != "fullrank-code"}


def _differing(received, wanted):
    if wanted.startswith(received):
        return 0
    surplus = max(0, len(received) - len(wanted))
    return surplus + sum(one != other for one, other in zip(received, wanted, strict=False))
