"""`fullrank keys`, `token` and `console`: the credentials that open a cluster."""

import shlex
from contextlib import suppress
from typing import Annotated

import typer

from fullrank.errors import SetupError
from fullrank_cli import cluster_file, directories
from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import JsonOption
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import Document
from fullrank_cli.client.endpoint import Endpoint
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.tables import print_fields, print_table
from fullrank_cli.output.units import moment
from fullrank_cli.settings import GATEWAY, Given
from fullrank_cli.settings.flags import configured

app = typer.Typer(
    help="Make, list and revoke access keys.", rich_markup_mode=None, no_args_is_help=True
)


@app.command()
@cluster_command
async def create(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Says what it is for.")] = "",
    read_only: Annotated[bool, typer.Option("--read-only", help="It changes nothing.")] = False,
    places: Annotated[
        list[str] | None,
        typer.Option(
            "--bucket", metavar="BUCKET", help="It opens only this bucket. Repeat it for each."
        ),
    ] = None,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Make a key for S3, with a token for REST and for this command.

    The secret key and the token are shown only now. No key manages keys or the cluster.
    """
    names = [each.strip() for place in places or () for each in place.split(",")]
    buckets = list(map(Remote.parse_bucket, names))
    async with cluster.connect() as client:
        # First, since a failure after the key is made would lose its secret.
        existing = {bucket["name"] for bucket in await client.buckets()} if buckets else set()
        s3_url = _s3_url(client.url, cluster.data)
        key = await client.create_key(name, read_only=read_only, buckets=buckets)
    if as_json:
        print_json({**key, "url": client.url, "s3_url": s3_url})
    else:
        _print_new(key, client.url, s3_url)
    for bucket in key["buckets"]:
        if bucket not in existing:
            note(f"There is no bucket {bucket} yet. `fullrank mb {bucket}` makes it.")


@app.command("list")
@cluster_command
async def list_keys(
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """List the keys, without their secrets."""
    async with cluster.connect() as client:
        keys = await client.access_keys()
    if as_json:
        print_json({"keys": keys})
    elif not keys:
        say("There are no keys. `fullrank keys create` makes one.")
    else:
        rows = [
            (key["id"], key["name"] or None, _access(key), _buckets(key), moment(key["created"]))
            for key in keys
        ]
        print_table(("Access key", "Name", "Access", "Buckets", "Created"), rows)
        if unusable := [key["id"] for key in keys if key.get("needs_replacement")]:
            say()
            say(f"These need replacement, as their cluster secret is lost: {', '.join(unusable)}")


@app.command()
@cluster_command
async def revoke(
    named: Annotated[str, typer.Argument(metavar="ID", help="The access key, or its token.")],
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Revoke a key and its token, at once and on every gateway."""
    from fullrank_gateway.access.tokens import ID, id_in

    # A token or a secret key must not get into the URL, which is logged.
    key_id = id_in(named.strip()) or named.strip().upper()
    if not ID.fullmatch(key_id):
        problem = "it is not an access key, which starts with FR. `fullrank keys list` shows them"
        raise typer.BadParameter(problem, param_hint="ID")
    async with cluster.connect() as client:
        await client.revoke_key(key_id)
    if as_json:
        print_json({"id": key_id})
    else:
        say(f"Revoked the key {key_id}.")


def _s3_url(url: str, data: str | None) -> str | None:
    """Only the gateway's own cluster.json says where its clients reach S3."""
    with suppress(SetupError):
        local = cluster_file.read(cluster_file.data_directory(data))
        if local and Endpoint.parse(local.url) == Endpoint.parse(url):
            return local.s3_url
    return None


def _print_new(key: Document, url: str, s3_url: str | None) -> None:
    print_fields(
        {
            **({"Name": key["name"]} if key["name"] else {}),
            "Access": _access(key),
            "Buckets": _buckets(key),
            "Access key": key["access_key"],
            "Secret key": key["secret_key"],
            "Token": key["token"],
        }
    )
    say()
    say("The secret key and the token are not shown again. For S3 clients:")
    say()
    _print_exports(AWS_ACCESS_KEY_ID=key["access_key"], AWS_SECRET_ACCESS_KEY=key["secret_key"])
    if s3_url:
        _print_exports(AWS_ENDPOINT_URL=s3_url)
    else:
        say("  # Set AWS_ENDPOINT_URL to the gateway's S3 URL. Its port is 9000 by default.")
    say()
    say("For `fullrank` and REST:")
    say()
    _print_exports(FULLRANK_URL=url, FULLRANK_TOKEN=key["token"])


def _print_exports(**variables: str) -> None:
    for name, value in variables.items():
        say(f"  export {name}={shlex.quote(value)}")


def _access(key: Document) -> str:
    return "read-only" if key["read_only"] else "read and write"


def _buckets(key: Document) -> str:
    # A bucket can be named "all".
    return ", ".join(key["buckets"]) or "(all)"


@configured(GATEWAY, only=("data", "token_file"))
def token(*, given: Given, as_json: JsonOption = False) -> None:
    """Print the gateway's API token.

    Run it where the gateway runs, with the same --data or --config. It never makes a token.
    """
    from fullrank_runtime.secret_text import check_secret

    found = _find(given)
    check_secret(found, "API token")
    if as_json:
        print_json({"token": found})
    else:
        say(found)


def _find(given: Given) -> str:
    from fullrank_gateway.credentials import TOKEN_FILE, read_token

    directory = given.directory
    # A running gateway knows best: this shell's FULLRANK_TOKEN may be for another cluster.
    is_named = given.origins.get("token_file") == "--token-file"
    if not is_named and (running := cluster_file.read(directory)):
        return running.token
    if (found := given.token) is not None:
        return found
    for path in (directory / TOKEN_FILE, directory / directories.GATEWAY / TOKEN_FILE):
        if path.exists():
            return read_token(path)
    raise SetupError(
        f"{directory} holds no token. Start the gateway first, "
        "or name its directory with --data or its settings with --config."
    )


@cluster_command
async def console(
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Print a link that signs you in to the console.

    The link works once, within ten minutes. This needs the API token.
    """
    async with cluster.connect() as client:
        link = await client.sign_in_link()
    if as_json:
        print_json(link)
    else:
        say(link["url"])
