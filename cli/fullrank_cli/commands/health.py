"""`fullrank status` and `nodes`."""

from typing import TYPE_CHECKING

from fullrank_cli.commands.members import safe_to_stop
from fullrank_cli.options import DataOption, JsonOption, TokenOption, UrlOption, connect
from fullrank_cli.output import print_json, say
from fullrank_cli.tables import print_fields, print_table
from fullrank_cli.units import counted, human_size, moment

if TYPE_CHECKING:
    from fullrank_cli.client import Document


def status(
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the cluster's condition, and what to do about it."""
    with connect(url, token, data) as client:
        report = client.status()
        if as_json:
            print_json(report)
            return
        members = client.nodes()
    queued = report["queued_repairs"]
    print_fields(
        {
            "State": report["state"],
            "Gateway": f"{client.url}, version {report['version']}",
            "Nodes": ", ".join(f"{count} {state}" for state, count in report["nodes"].items()),
            "Files": f"{report['files']:,} ({human_size(report['bytes'])})",
            "Degraded files": f"{report['degraded_files']:,}",
            "Survives": _margin(report["survives"]),
            **({"Zone loss": _zone_loss(report["zones"])} if report["zones"] else {}),
            "Safe to stop": safe_to_stop(members),
            "Repair queue": counted(queued, "extent") if queued else "empty",
            "Last scrub": moment(report["last_scrub"]) if report["last_scrub"] else "never",
            "Default code": report["default_code"],
            "Link code": report["link_code"],
            "Kernel": report["kernel"],
        }
    )
    if len(report.get("gateways", ())) > 1:
        say()
        _print_gateways(report)
    if report["links"]:
        headers = ("Sender", "Receiver", "Damaged", "Corrected", "Lost packets")
        fields = ("sender", "receiver", "damaged_transfers", "corrected_transfers", "lost_packets")
        say()
        print_table(
            headers, [[x[name] for name in fields] for x in report["links"]], right=headers[2:]
        )
    if remarks := [*report["problems"], *report["notices"]]:
        say()
    for remark in remarks:
        say(remark)


def nodes(
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the nodes."""
    with connect(url, token, data) as client:
        members = client.nodes()
    if as_json:
        print_json({"nodes": members})
        return
    rows = [
        (
            node["id"],
            node["state"],
            node["url"],
            node["zone"] or None,
            node["pieces"],
            human_size(node["bytes"]),
            None if node["free_bytes"] is None else human_size(node["free_bytes"]),
            _stoppable(node),
        )
        for node in members
    ]
    headers = ("Node", "State", "URL", "Zone", "Pieces", "Stored", "Free", "Safe to stop")
    print_table(headers, rows, right=("Pieces", "Stored", "Free"))
    for node in members:
        if node["problem"] and node["state"] not in ("drained", "lost"):
            trouble = "is down" if node["state"] == "down" else "has a disk problem"
            say(f"Node {node['id']} {trouble}: {node['problem']}")
    held = {node["id"]: until for node in members if (until := node["maintenance_until"])}
    if len(held) == len(members) and len(ends := set(held.values())) == 1:
        say(f"Every node is in maintenance until {moment(ends.pop())}.")
        return
    for name, until in held.items():
        say(f"Node {name} is in maintenance until {moment(until)}.")


def _print_gateways(report: "Document") -> None:
    rows = [
        (
            f"{each['id']} (this one)" if each["id"] == report["gateway"] else each["id"],
            each["host"],
            each["version"],
            each["nodes_up"],
            "yes" if each["healing"] else "no",
        )
        for each in report["gateways"]
    ]
    print_table(("Gateway", "Host", "Version", "Nodes up", "Healing"), rows, right=["Nodes up"])


def _stoppable(node: "Document") -> str | None:
    if node["safe_to_stop"]:
        return "yes"
    return "no" if node["state"] in ("up", "draining") else None


def _margin(survives: int | None) -> str | None:
    if survives is None:
        return None
    if survives < 0:
        return "some files cannot be read now"
    if survives == 0:
        return "no further loss, for some files"
    return f"the loss of any {'one node' if survives == 1 else f'{survives} nodes'}, for every file"


def _zone_loss(zones: list["Document"]) -> str:
    verdicts = []
    for survived, verdict in ((False, "NOT survived"), (True, "survived")):
        names = [zone["name"] or "(no zone)" for zone in zones if zone["loss_survived"] == survived]
        if names:
            verdicts.append(f"{verdict} for {', '.join(names)}")
    return "; ".join(verdicts)
