import json
import signal
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlencode, urlsplit

from tests.blocking import BlockingClient
from tests.cli.support import finish, started

DESKTOP = {"width": 1200, "height": 800}
PHONE = {"width": 360, "height": 740}


class Tab:
    """`faults` are errors of scripts, breaches of the policy, and requests that should not be."""

    def __init__(self, page, address):
        self.page, self.faults = page, []
        self._host = urlsplit(address).netloc
        self._code = address.partition("#code=")[2]
        page.on("pageerror", lambda error: self.faults.append(error.stack or error.message))
        page.on("console", self._hear)
        page.on("request", self._see)
        page.goto(address)

    def _hear(self, message):
        # The browser also logs each refusal of the API, which the page then explains.
        if message.type == "error" and "Failed to load resource" not in message.text:
            self.faults.append(message.text)

    def _see(self, request):
        sent = request.url.partition("#")[0]
        if urlsplit(sent).netloc != self._host or (self._code and self._code in sent):
            self.faults.append(f"A request for {sent}")


@contextmanager
def up_by_command(directory):
    flags = ["--nodes=1", f"--data={directory}", "--port=0", "--s3-port=off"]
    # Each of these means something else in an address.
    token = "a+token&with=odd%41#marks"
    with started("up", *flags, env={"FULLRANK_TOKEN": token}) as process:
        while not (line := process.stdout.readline().decode()).startswith("Console: "):
            assert line, process.stderr.read()

        def stop():
            if process.returncode is None:
                process.send_signal(signal.SIGINT)
                finish(process)

        described = json.loads((directory / "cluster.json").read_text())
        try:
            yield SimpleNamespace(link=line.split()[1], directory=directory, stop=stop, **described)
        finally:
            stop()


def link_to(cluster):
    with BlockingClient.of(cluster) as client:
        return client.sign_in_link()["url"]


def go(page, name="", **query):
    page.evaluate("hash => { location.hash = hash; }", f"#/{name}?{urlencode(query)}")


def store(client, bucket, key, data, code="mds-2-1"):
    client.put(bucket, key, [data], len(data), code=code)


def holders(client, bucket, key):
    return [piece["node"] for piece in client.layout(bucket, key)["extents"][0]["pieces"]]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def card(page, name):
    return page.get_by_role("region", name=name, exact=True)


def seat(page, node):
    return card(page, "Map").get_by_role("button", name=f"Node {node[:6]}")


def figure(scope, name):
    return scope.locator(f"dt:text-is('{name}') + dd")


def download(page, key):
    """Return the name that the browser would save it under, and the bytes."""
    with page.expect_download() as pending:
        button(page, f"Download {key}").click()
    return pending.value.suggested_filename, Path(pending.value.path()).read_bytes()
