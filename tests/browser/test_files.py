from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from playwright.sync_api import expect

from benchmarks.made_up_files import enter_files
from tests.browser.support import button, card, download, go, link_to, store, up_by_command
from tests.harness import MIB, noise, path_of


def drop(page, *paths):
    """Drag from the disk, as the window system would."""
    session = page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": step, "x": 600, "y": 500, "data": data})


def choose(page, name, data):
    page.locator("input[type=file]").set_input_files({"name": name, "mimeType": "", "buffer": data})


def content(client, bucket, key):
    with client.get(bucket, key) as (_, chunks):
        return b"".join(chunks)


def names(page):
    return page.locator("tbody a")


def test_a_dropped_folder_is_stored_under_the_code_picked(page, client, bucket, tmp_path):
    files = {"trip/a b.bin": noise(2 * MIB), "trip/deep/empty": b"", "loose#1.txt": b"text"}
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    go(page, "files", bucket=bucket, prefix="in/")
    expect(page.get_by_text("No files here yet.")).to_be_visible()
    drop(page, tmp_path / "trip", tmp_path / "loose#1.txt")

    dialog = page.get_by_role("dialog", name="Upload 3 files")
    expect(dialog.locator("label:has(:checked)")).to_contain_text("msr-4-2")
    row = dialog.locator("label", has=page.locator("[value='lrc-4-2-2']"))
    expect(row.locator("> span")).to_contain_text(["8 nodes", "2× · 4 MiB", "3 lost", "3×"])
    expect(dialog.locator("label", has_text="mds-6-3")).to_contain_text("no spare")
    row.click()
    button(dialog, "Upload").click()
    expect(page.get_by_text("3 of 3 files stored")).to_be_visible()
    expect(names(page)).to_have_text(["trip/", "loose#1.txt"])
    assert {file["code"] for file in client.files(bucket)} == {"lrc-4-2-2"}
    assert {key: content(client, bucket, f"in/{key}") for key in files} == files


def test_a_tolerance_that_is_only_a_lower_bound_is_shown_as_one(page, bucket):
    def as_bounds(route):
        listed = route.fetch().json()
        codes = [code | {"survives_exact": code["name"] != "lrc-4-2-2"} for code in listed["codes"]]
        route.fulfill(json=listed | {"codes": codes})

    page.route("**/v1/codes", as_bounds)
    go(page, "files", bucket=bucket)
    choose(page, "a.txt", b"text")
    bounded = page.get_by_role("dialog").locator("label", has_text="at least")
    expect(bounded).to_contain_text(["lrc-4-2-2"])
    expect(bounded).to_contain_text("at least 3 lost")


def test_an_upload_says_that_its_code_survives_less_than_the_default(page, bucket):
    go(page, "files", bucket=bucket)
    choose(page, "weak", b"data")
    dialog = page.get_by_role("dialog")
    dialog.get_by_text("More codes").click()
    dialog.get_by_label("Another size, by its name").fill("mds-2-1")
    button(dialog, "Upload").click()
    expect(page.locator("#uploads")).to_contain_text("mds-2-1 survives the loss of 1 node, and")


def test_an_upload_shows_its_progress_and_one_that_is_stopped_stores_nothing(page, client, bucket):
    go(page, "files", bucket=bucket)
    choose(page, "big", noise(4 * MIB))
    expect(page.get_by_role("dialog")).to_be_visible()
    slow = {"offline": False, "latency": 0, "downloadThroughput": -1, "uploadThroughput": 200_000}
    session = page.context.new_cdp_session(page)
    session.send("Network.enable")
    session.send("Network.emulateNetworkConditions", slow)
    page.keyboard.press("Enter")
    expect(page.get_by_role("progressbar", name="big")).not_to_have_attribute("aria-valuenow", "0")
    button(page, "Stop").click()
    expect(page.get_by_text("Stopped")).to_be_visible()
    assert list(client.files(bucket)) == []


def test_an_upload_replaces_a_file_only_when_told_and_says_why_it_fails(page, client, bucket):
    store(client, bucket, "f", b"old")
    go(page, "files", bucket=bucket)
    choose(page, "f", b"new")
    button(page.get_by_role("dialog"), "Upload").click()
    expect(page.get_by_text("A file has this name already")).to_be_visible()
    assert content(client, bucket, "f") == b"old"
    button(page, "Replace 1 file").click()
    expect(page.get_by_role("dialog", name="Replace 1 file?")).to_be_visible()
    assert content(client, bucket, "f") == b"old"
    button(page.get_by_role("dialog"), "Replace").click()
    expect(page.get_by_text("1 of 1 file stored")).to_be_visible()
    assert content(client, bucket, "f") == b"new"

    choose(page, "g", noise(8 * MIB))
    page.get_by_text("More codes").click()
    page.get_by_label("Another size").fill("mds-20-4")
    page.keyboard.press("Enter")
    expect(page.get_by_text("mds-20-4 needs 24 nodes")).to_be_visible()


def test_a_file_is_recoded_and_deleted_but_not_one_that_took_its_name(page, client, bucket):
    store(client, bucket, "f", b"first")
    go(page, "files", bucket=bucket)
    button(page, "Recode f").click()
    page.locator("[value='msr-4-2']").check()
    button(page, "Recode").click()
    expect(page.locator("tbody")).to_contain_text("msr-4-2")
    assert client.layout(bucket, "f")["code"] == "msr-4-2"

    store(client, bucket, "f", b"second")
    button(page, "Delete f").click()
    button(page, "Delete").click()
    expect(page.get_by_role("alert")).to_contain_text("nothing was deleted")
    button(page, "Cancel").click()
    expect(page.locator("tbody")).to_contain_text("6 B")
    button(page, "Delete f").click()
    button(page, "Delete").click()
    expect(page.get_by_text("No files here yet.")).to_be_visible()
    assert list(client.files(bucket)) == []


def test_a_bucket_is_made_and_deleted_and_an_absent_one_shows_the_way_back(page, client):
    go(page, "files", bucket="made")
    page.get_by_role("link", name="See the buckets").click()
    button(page, "New bucket").click()
    page.get_by_label("Name").fill("No Good")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("lower-case")
    page.get_by_label("Name").fill("made")
    page.keyboard.press("Enter")
    expect(page.get_by_text("No files here yet.")).to_be_visible()
    page.get_by_role("link", name="Buckets").click()
    button(page, "Delete made").click()
    button(page, "Delete").click()
    expect(button(page, "Delete made")).to_have_count(0)
    assert "made" not in [each["name"] for each in client.buckets()]


def test_the_buckets_and_the_overview_show_the_usage(page, client, bucket):
    store(client, bucket, "f", noise(2 * MIB), "mds-2-1")
    go(page, "files", all=1)
    cells = page.get_by_role("row").filter(has_text=bucket).get_by_role("cell")
    expect(cells).to_contain_text([bucket, "1", "2 MiB", "3 MiB"])
    go(page)
    expect(page.get_by_text("3 MiB of pieces stored · room for about")).to_be_visible()


def test_a_path_in_a_buckets_place_is_no_bucket(page, client, bucket):
    store(client, bucket, "f", b"{}")
    go(page, "files", bucket=f"{bucket}/f")
    expect(page.get_by_text("There is no such bucket.")).to_be_visible()


@pytest.fixture
def crowded(lone):
    lone.stop()
    keys = (f"many/{number:06}" for number in range(100_000))
    # In a thread, since Playwright has an event loop running in this one.
    with ThreadPoolExecutor() as pool:
        pool.submit(enter_files, lone.directory / "gateway", "default", keys, "rep-1", 0).result()
    with up_by_command(lone.directory) as running:
        yield running


def test_a_folder_of_100_000_keys_is_fetched_a_page_at_a_time(visit, crowded):
    page, asked = visit(crowded.link), []
    expect(page.get_by_role("heading", level=1)).to_contain_text("100,000 files may not survive")
    page.on("request", lambda request: "/v1/files/" in request.url and asked.append(request.url))
    go(page, "files", bucket="default")
    page.get_by_role("link", name="many/").click()

    def expect_page(first, count=100):
        expect(names(page)).to_have_text([f"{n:06}" for n in range(first, first + count)])

    expect_page(0)
    for label, first in (("Next", 100), ("Next", 200), ("Previous", 100)):
        button(page, label).click()
        expect_page(first)
    page.get_by_role("searchbox").fill("09999")
    expect_page(99_990, 10)
    assert len(asked) == 6
    page.reload()
    expect_page(99_990, 10)


def test_odd_keys_and_metadata_stay_text_and_name_their_own_files(page, cluster, bucket):
    markup = "<img src=x onerror=alert(1)>"
    # Each key, and how its last part is shown.
    keys = {markup: markup, "..": "..", "a/../b": "b", "/x": "x", "d/": "(no name)"}
    keys |= {"%41 +&?#.é": "%41 +&?#.é", "line\nbreak\u202e": "line\\u000abreak\\u202e"}
    headers = {"Authorization": f"Bearer {cluster.token}", "X-Fullrank-Meta-Note": markup}
    with httpx.Client(base_url=cluster.url, headers=headers, trust_env=False) as http:
        for key in keys:
            http.put(path_of(key, bucket), content=key.encode()).raise_for_status()
    for key, shown in keys.items():
        go(page, "files", bucket=bucket, prefix=key[: key.rfind("/") + 1])
        page.locator("tbody").get_by_role("link", name=shown, exact=True).click()
        expect(page.get_by_role("heading", level=1)).to_have_text(shown)
        expect(card(page, "Details")).to_contain_text(markup)
        assert page.locator("main img").count() == 0
        assert download(page, shown if "\n" in key else key)[1] == key.encode()


def test_a_stored_page_cannot_run_on_the_consoles_origin(visit, cluster, client, bucket):
    script = "<script>localStorage.ran = 1</script>"
    pages = {"text/html": f"<p>shown</p>{script}"}
    pages["image/svg+xml"] = f'<svg xmlns="http://www.w3.org/2000/svg">{script}</svg>'
    bearer = {"Authorization": f"Bearer {cluster.token}"}
    console = visit(link_to(cluster))
    expect(button(console, "Sign out")).to_be_visible()
    # As behind a proxy that adds the token, which is the only way for a browser to show one.
    console.context.set_extra_http_headers(bearer)
    stored = console.context.new_page()
    for media_type, body in pages.items():
        address = cluster.url + path_of("page", bucket)
        headers = {**bearer, "Content-Type": media_type}
        httpx.put(address, content=body, headers=headers, trust_env=False).raise_for_status()
        stored.goto(address)
        assert stored.evaluate("[document.contentType, origin]") == [media_type, "null"]
    assert console.evaluate("localStorage.length") == 0

    stored.goto(cluster.url)
    markup = "() => { try { document.body.innerHTML = '<b>'; } catch (e) { return e.name; } }"
    assert stored.evaluate(markup) == "TypeError"
