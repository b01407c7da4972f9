"""A copy of the checkout that Compose runs in, with a project name and ports of its own."""

import os
import random
import secrets
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
# The images stay between runs, as the cache of the next build.
IMAGE = "fullrank-test"
LOCAL_BASE = "fullrank-base"
OVERLAY = "docker-compose.yml:deploy/compose.postgresql.yml"
NODES = [f"node{number}" for number in range(1, 10)]
ZONES = {"a": NODES[:3], "b": NODES[3:6], "c": NODES[6:]}

# What a user's own Compose project keeps in the checkout, and what is large or in flux.
_LEFT_OUT = shutil.ignore_patterns(
    *(".env", "docker-compose.override.yml", ".git", ".venv"),
    *(".*_cache", ".hypothesis", "__pycache__"),
)
_COMMAND_SECONDS = 1200
_PORT_NAMES = ("PORT", "S3_PORT", "PORT_2", "S3_PORT_2")


def _free_ports(count):
    """They lie below the ports of outgoing connections, so none is taken during a restart."""
    ports = set()
    while len(ports) < count:
        port = random.randrange(20_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.add(port)
    return ports


class Project:
    def __init__(self, directory, engine):
        self.directory = shutil.copytree(CHECKOUT, directory, ignore=_LEFT_OUT)
        self.engine = engine
        self.name = f"fullrank-test-{secrets.token_hex(4)}"
        self.ports = dict(zip(_PORT_NAMES, _free_ports(len(_PORT_NAMES)), strict=True))
        self._label = f"com.docker.compose.project={self.name}"
        self._fixed = {
            "COMPOSE_PROJECT_NAME": self.name,
            "FULLRANK_IMAGE": IMAGE,
            **{
                name: os.getenv(name) or LOCAL_BASE
                for name in ("FULLRANK_BASE_IMAGE", "FULLRANK_POSTGRESQL_BASE_IMAGE")
            },
            **{f"FULLRANK_PUBLISHED_{name}": port for name, port in self.ports.items()},
        }
        self.configure()

    def configure(self, **settings):
        lines = (f"{name}={value}\n" for name, value in (self._fixed | settings).items())
        (self.directory / ".env").write_text("".join(lines))

    def run(self, *command, check=True, **variables):
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("FULLRANK_", "COMPOSE_"))
        }
        done = subprocess.run(
            command,
            cwd=self.directory,
            env=inherited | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_COMMAND_SECONDS,
        )
        assert not (check and done.returncode), f"{command}\n{done.stdout}\n{done.stderr}"
        return done

    def compose(self, *arguments, **options):
        return self.run("docker", "compose", *arguments, **options)

    def build(self):
        if LOCAL_BASE in self._fixed.values():
            self.run("deploy/base-image", FULLRANK_BASE_IMAGE=LOCAL_BASE)
        with ThreadPoolExecutor() as threads:
            build = partial(self.compose, "build", COMPOSE_FILE=OVERLAY)
            list(threads.map(build, ("gateway", "postgresql")))

    def containers(self):
        found = self.engine.containers.list(
            all=True, ignore_removed=True, filters={"label": self._label}
        )
        return {each.labels["com.docker.compose.service"]: each for each in found}

    def container(self, service):
        return self.engine.containers.get(f"{self.name}-{service}-1")

    def network(self):
        return self.engine.networks.get(f"{self.name}_default")

    def address(self, service):
        networks = self.container(service).attrs["NetworkSettings"]["Networks"]
        return socket.inet_aton(networks[f"{self.name}_default"]["IPAddress"])

    def together(self, action, services):
        """Call `action` on each service's container at the same time, and return the results."""
        containers = list(map(self.container, services))
        with ThreadPoolExecutor(len(containers)) as threads:
            return dict(zip(services, threads.map(action, containers), strict=True))

    def logs(self):
        return {
            service: container.logs(timestamps=True, tail=60).decode(errors="replace")
            for service, container in sorted(self.containers().items())
        }

    def remove(self):
        """By label, so that it finds what the files no longer name."""
        filters = {"label": self._label}
        for container in self.engine.containers.list(all=True, filters=filters):
            container.remove(force=True, v=True)
        for kind in (self.engine.volumes, self.engine.networks):
            for each in kind.list(filters=filters):
                each.remove()
        (self.directory / "docker-compose.override.yml").unlink(missing_ok=True)
