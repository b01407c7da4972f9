import pytest

from fullrank_gateway.api import form_data
from fullrank_gateway.objects.write.body import Body
from tests.gateway.api.rest.support import SHARED_LOOP, digest_of, exchange, head, problem
from tests.harness import KIB, MIB, noise, path_of

pytestmark = SHARED_LOOP

TYPE = "multipart/form-data; boundary=edge"
END = b"--edge--\r\n"


def part(name, content, filename=None, line=b""):
    disposition = b'form-data; name="%s"' % name
    disposition += b"" if filename is None else b'; filename="%s"' % filename
    return b"--edge\r\nContent-Disposition: %s\r\n%s\r\n%s\r\n" % (disposition, line, content)


def post(cluster, bucket, form, **headers):
    headers = {"content-type": TYPE, **headers}
    return cluster.http.post(f"/v1/files/{bucket}", content=form, headers=headers)


@pytest.mark.parametrize("size", [0, 5 * MIB])
async def test_a_form_stores_its_file_under_the_files_name(cluster, bucket, size):
    data, name = noise(size), 'ré"su;mé.txt'
    response = await cluster.http.post(
        f"/v1/files/{bucket}/?code=rep-2",
        files={"file": (name, data, "text/plain")},
        headers={"X-Fullrank-Meta-A": "b"},
    )
    stored = response.json()
    assert (response.status_code, stored["key"], stored["code"]) == (201, name, "rep-2")
    assert (stored["content_type"], stored["metadata"]) == ("text/plain", {"a": "b"})
    assert await cluster.get(name, bucket) == data


@pytest.mark.parametrize("read_bytes", [1, 7, KIB])
async def test_fields_and_near_boundaries_survive_any_cut(read_bytes):
    data = b"--edg\r\n--edg\r\n--edge-x\r\n--edge\rx\r\n\r"
    form = part(b"key", "a/é".encode()) + part(b"code", b"rep-2") + part(b"file", data, b"x") + END

    async def chunks():
        yield form

    reader, fields = form_data.FormReader(b"edge", Body(chunks()), read_bytes), {}
    while (event := await reader.next()) is not None:
        if isinstance(event, form_data.Part):
            fields[name := event.name] = b""
        else:
            fields[name] += event
    assert fields == {"key": "a/é".encode(), "code": b"rep-2", "file": data}


FILE = part(b"file", b"new", b"f")
BAD_FORMS = {
    "no closing boundary": (FILE, 400, "stopped short"),
    "empty": (b"", 400, "stopped short"),
    "no file": (part(b"key", b"f") + END, 400, "no file"),
    "no file chosen": (part(b"key", b"f") + part(b"file", b"", b"") + END, 400, "no file"),
    "forgotten @": (part(b"file", b"f") + END, 400, "file=@"),
    "two files": (FILE + FILE + END, 400, "one file"),
    "late field": (FILE + part(b"key", b"g") + END, 400, "fields first"),
    "field twice": (part(b"key", b"f") * 2 + FILE + END, 400, "once each"),
    "unknown code": (part(b"code", b"turbo") + FILE + END, 400, "turbo"),
    "key not UTF-8": (part(b"key", b"\xff") + FILE + END, 400, "UTF-8"),
    "fields at the limit": (part(b"key", b"k" * 64 * KIB) + FILE + END, 400, "A key has"),
    "fields past the limit": (part(b"key", b"k" * (64 * KIB + 1)) + FILE + END, 413, "64 KiB"),
    "huge header": (part(b"file", b"", b"f" * MIB) + END, 400, "cannot be read"),
    "control in type": (part(b"file", b"", b"f", b"Content-Type: \x1b\r\n") + END, 400, "control"),
    "base64": (
        part(b"file", b"bmV3", b"f", b"Content-Transfer-Encoding: base64\r\n") + END,
        400,
        "Content-Transfer-Encoding",
    ),
}


@pytest.mark.parametrize("case", BAD_FORMS)
async def test_a_bad_form_names_its_fault_and_keeps_the_old_value(cluster, case):
    form, status, cause = BAD_FORMS[case]
    await cluster.put("f", b"old")
    assert cause in problem(await post(cluster, "default", form), status)
    assert await cluster.get("f") == b"old"


async def test_a_digest_covers_the_whole_form(cluster, bucket):
    wrong = await post(cluster, bucket, FILE + END, **{"content-md5": digest_of(b"new", "md5")})
    assert "digest" in problem(wrong, 400)
    problem(await cluster.http.get(path_of("f", bucket)), 404)
    right = await post(cluster, bucket, FILE + END, **{"content-md5": digest_of(FILE + END, "md5")})
    assert right.status_code == 201


@pytest.mark.parametrize(
    ("query", "kind", "cause"),
    [
        ("", "application/x-www-form-urlencoded", "PUT"),
        ("", "multipart/form-data", "PUT"),
        ("?code=turbo", TYPE, "turbo"),
        ("?code=mds-4-2", TYPE, "needs 6 nodes"),
    ],
)
async def test_a_bad_post_is_refused_before_its_body(cluster, query, kind, cause):
    request = head("POST", f"/v1/files/default{query}", f"Content-Type: {kind}", length=MIB)
    assert cause in problem(await exchange(cluster, request), 400)


async def test_a_form_of_many_parts_is_parsed_no_further_than_it_is_read():
    sent = []

    async def source():
        for _ in range(7_000):
            sent.append(part(b"a", b""))
            yield sent[-1]

    reader = form_data.FormReader(b"edge", Body(source()))
    for _ in range(300):
        assert (await reader.next()).name == "a"
    assert len(sent) < 400
