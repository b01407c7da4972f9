"""Starting, watching, killing and restarting a local cluster's processes."""

import os
import queue
import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self
from urllib.parse import urlsplit

from fullrank.disk import owning
from fullrank.errors import SetupError
from fullrank_cli import cluster_file, directories
from fullrank_cli.daemon.node_process import node_command
from fullrank_cli.launcher.child import Child
from fullrank_cli.launcher.roster import MAX_NODES, Roster
from fullrank_cli.programs import module_command
from fullrank_cli.settings.commands import CONFIG_VARIABLE, SETTINGS, flags_of
from fullrank_gateway.credentials import Credentials, load_credentials
from fullrank_gateway.settings import S3Settings, Tuning
from fullrank_node.settings import NodeSettings
from fullrank_runtime.listening import listen

if TYPE_CHECKING:
    from fullrank_cli.client.api import Client

DEFAULT_NODES = 9
# Somebody is waiting at a terminal.
_SHUTDOWN_SECONDS = 5


@dataclass
class LocalNode:
    number: int
    directory: Path
    id: str
    url: str
    process: Child = field(repr=False)

    @property
    def pid(self) -> int:
        return self.process.pid


class LocalCluster:
    """A gateway and its nodes under one directory. As a context manager, it starts and stops.

    It opens all the nodes that the directory has, and adds more to reach `nodes`. Port 0 is a
    free one. At each start of a child, `environment` is laid over this process's own, less its
    settings. The gateway takes those fields of `tuning` that it has flags for. `log` gets warnings
    and the children's log lines, from any thread. Use the methods from one thread.
    `sites` names a machine and a zone for each of the first nodes.
    """

    def __init__(
        self,
        directory: Path,
        *,
        nodes: int | None = None,
        sites: Sequence[tuple[str, str]] = (),
        port: int = 0,
        s3: S3Settings | None = None,
        token: str | None = None,
        catalog: str | None = None,
        allow_faults: bool = False,
        tuning: Tuning | None = None,
        environment: Mapping[str, str] | None = None,
        log: Callable[[str], None] = lambda line: None,
    ) -> None:
        if nodes is not None and not 1 <= nodes <= MAX_NODES:
            raise SetupError(f"A local cluster has 1 to {MAX_NODES} nodes, not {nodes}.")
        self.directory = directory.absolute()
        self.gateway_directory = self.directory / directories.GATEWAY
        self.environment = dict(environment or {})
        self.tuning = tuning or Tuning()
        self.url = self.secret = self.kernel = ""
        self.s3_url: str | None = None
        self.token = token or ""
        self.nodes: list[LocalNode] = []
        self.gateway: Child | None = None
        # What cluster.json holds.
        self.description: dict[str, object] = {}
        self._wanted = nodes
        self._sites = dict(enumerate(sites, 1))
        self._port = port
        self._s3 = s3 or S3Settings(s3_port=0)
        self._credentials: Credentials | None = None
        self._catalog = catalog
        self._allow_faults = allow_faults
        self._log = log
        self._roster = Roster(self.directory)
        self._warnings: list[str] = []
        self._children: list[Child] = []
        self._exits: queue.Queue[Child] = queue.Queue()
        self._held = ExitStack()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *failure: object) -> None:
        self.stop()

    def start(self, *, with_gateway: bool = True) -> None:
        """Return once the cluster is ready. Raises SetupError, and then nothing is left running."""
        try:
            self._take_directory()
            if with_gateway:
                self._try_ports()
            with owning(self.gateway_directory, or_read_only=self._has_run()):
                kept = load_credentials(self.gateway_directory, token=self.token or None)
            self._credentials = kept
            self.token, self.secret = kept.token, " ".join(kept.access.secrets)
            self._start_nodes(may_add=with_gateway)
            if with_gateway:
                self.start_gateway()
            # Only now, so that a start that fails gives one line.
            while self._warnings:
                self._log(self._warnings.pop(0))
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Stop the gateway first, so that the requests under way still have their nodes."""
        with self._held:
            if self.gateway:
                self.gateway.terminate()
                self.gateway.wait()
            for child in self._children:
                child.terminate()
            while self._children:
                self._children.pop().wait()

    def client(self) -> "Client":
        from fullrank_cli.client.api import Client

        return Client(self.url, self.token)

    def node(self, node_id: str) -> LocalNode:
        return {node.id: node for node in self.nodes}[node_id]

    def kill_node(self, node: LocalNode) -> None:
        """Send SIGKILL, and return once the process is gone."""
        node.process.kill()

    def restart_nodes(self, *nodes: LocalNode) -> None:
        """Start these again, or else all that have ended, at the addresses that they had.

        The gateway notices within a second, or at once when it is asked for its nodes.
        """
        nodes = nodes or tuple(node for node in self.nodes if not node.process.running)
        for node in nodes:
            node.process.kill()
            node.process = self._spawn_node(node.number, port=urlsplit(node.url).port or 0)
        for node in nodes:
            node.process.ready(quiet=True)
        self._publish()

    def kill_gateway(self) -> None:
        if self.gateway:
            self.gateway.kill()

    def start_gateway(self) -> None:
        """Start the gateway. After `kill_gateway`, it comes back at the same URLs."""
        arguments = [f"--data={self.gateway_directory}", f"--port={self._port}", "--json"]
        arguments += ["--watch-stdin", *(f"--node={node.url}" for node in self.nodes)]
        arguments += [f"--shutdown-timeout={_SHUTDOWN_SECONDS}", *flags_of(self.tuning)]
        arguments += flags_of(self._s3)
        self.gateway = self._spawn("gateway", module_command("fullrank_cli", "gateway", *arguments))
        ready = self.gateway.ready()
        self.url, self.s3_url, self.kernel = ready["url"], ready["s3_url"], ready["kernel"]
        self._port = urlsplit(self.url).port or 0
        if self.s3_url:
            self._s3 = replace(self._s3, s3_port=urlsplit(self.s3_url).port)
        self._publish()

    def next_death(self) -> LocalNode | None:
        """Wait until a process ends. Return its node, or None if it was the gateway."""
        while (child := self._exits.get()) is not self.gateway:
            for node in self.nodes:
                if node.process is child:
                    return node
        return None

    def _try_ports(self) -> None:
        """The gateway would find this out too, but only after nodes had been made."""
        listen("127.0.0.1", self._port).close()
        if self._s3.s3_port and not self._s3.s3_port_may_move:
            listen("127.0.0.1", self._s3.s3_port, flag="--s3-port").close()

    def _take_directory(self) -> None:
        directories.refuse_foreign(self.directory, "up")
        self._held.enter_context(owning(self.directory, or_read_only=self._has_run()))
        cluster_file.withdraw(self.directory)
        self._held.callback(cluster_file.withdraw, self.directory)

    def _has_run(self) -> bool:
        """Such a directory has files to serve, even if it cannot be written."""
        return directories.owner_of(self.gateway_directory) == "gateway"

    def _start_nodes(self, *, may_add: bool) -> None:
        roster, existing = self._roster, self._roster.size()
        count = max(existing, self._wanted or existing or DEFAULT_NODES)
        if self._wanted and self._wanted < existing:
            self._warnings.append(
                f"Starting all {existing} nodes of {self.directory}, since fewer could lose files."
            )
        known = {number: roster.id_of(number) for number in range(1, count + 1)}
        children = {
            number: self._spawn_node(number, init=may_add and node_id is None)
            for number, node_id in known.items()
        }
        self.nodes, causes = [], {}
        for number, child in children.items():
            try:
                ready = child.ready(quiet=True)
            except SetupError as error:
                if not existing:
                    raise
                causes[number] = self._cause(number, error)
                self._warnings.append(self._absence(number, known[number], count, causes[number]))
                continue
            roster.record(number, ready["id"])
            directory = roster.directory(number)
            self.nodes.append(LocalNode(number, directory, ready["id"], ready["url"], child))
            if existing and ready["id"] != known[number]:
                self._warnings.append(f"Node {number} joins the cluster as {ready['id']}.")
        if not self.nodes:
            raise SetupError(f"No node of {self.directory} can start. Node 1: {causes[1]}")

    def _cause(self, number: int, error: SetupError) -> str:
        if "--init" in str(error):
            # That advice is for `fullrank node`.
            return f"{self._roster.directory(number)} has been wiped, or its disk is not mounted."
        return str(error)

    def _absence(self, number: int, node_id: str | None, count: int, cause: str) -> str:
        directory = self._roster.directory(number)
        repair = f"fullrank repair --node {node_id}" if node_id else "fullrank repair"
        removal = shlex.join(["rm", "-rf", str(directory), str(self._roster.entry(number))])
        return (
            f"Node {number} is left out: {cause} After the grace period its pieces are rebuilt "
            "on spare nodes. To replace it, if its data is gone for good: stop the cluster, "
            f"run `{removal}`, start again with --nodes {count}, and run `{repair}`."
        )

    def _spawn_node(self, number: int, *, port: int = 0, init: bool = False) -> Child:
        machine, zone = self._sites.get(number, ("", ""))
        settings = NodeSettings(
            data=self._roster.directory(number),
            secret=self.secret,
            port=port,
            init=init,
            machine=machine,
            zone=zone,
            allow_faults=self._allow_faults,
            shutdown_timeout=0,
        )
        return self._spawn(f"node {number}", node_command(settings, as_json=True, watch_stdin=True))

    def _spawn(self, name: str, command: list[str]) -> Child:
        credentials = {"FULLRANK_SECRET": self.secret, "FULLRANK_TOKEN": self.token}
        if self._catalog:
            credentials["FULLRANK_CATALOG"] = self._catalog
        # A throwaway cluster above all must not take the catalog or the nodes of a real one.
        settings = {CONFIG_VARIABLE, *(setting.variable for setting in SETTINGS.values())}
        inherited = {name: text for name, text in os.environ.items() if name not in settings}
        child = Child(
            command,
            {**inherited, **self.environment, **credentials},
            log=lambda line: self._log(f"{name}: {line}"),
            on_exit=self._exits.put,
        )
        self._children.append(child)
        return child

    def _publish(self) -> None:
        if self.gateway and self._credentials:
            nodes = [
                {"id": node.id, "url": node.url, "pid": node.pid, "dir": str(node.directory)}
                for node in self.nodes
            ]
            self.description = cluster_file.publish(
                self.directory, self.url, self.s3_url, self._credentials, self.gateway.pid, nodes
            )
