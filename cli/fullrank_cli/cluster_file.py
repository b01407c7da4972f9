"""cluster.json, through which clients find a cluster that runs on their machine."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fullrank.disk import replacing
from fullrank.errors import SetupError
from fullrank_cli.streams import local_path

if TYPE_CHECKING:
    from fullrank_gateway.credentials import Credentials

FILE_NAME = "cluster.json"


class Published(NamedTuple):
    url: str
    token: str
    ca_file: Path | None
    s3_url: str | None


def default_directory() -> Path:
    base = Path(os.getenv("XDG_DATA_HOME", ""))
    # The XDG specification has a relative path ignored.
    return (base if base.is_absolute() else Path.home() / ".local" / "share") / "fullrank"


def data_directory(given: str | None) -> Path:
    """Return the directory that --data names, else FULLRANK_DATA, else the default one."""
    name = os.getenv("FULLRANK_DATA") or None if given is None else given
    return default_directory() if name is None else local_path(name).absolute()


def publish(
    directory: Path,
    url: str,
    s3_url: str | None,
    credentials: "Credentials",
    gateway_pid: int,
    nodes: Iterable[Mapping[str, object]],
    ca_file: Path | None = None,
) -> dict[str, object]:
    """Write the file whole, for its owner alone, and return what it holds."""
    document: dict[str, object] = {
        "url": url,
        "token": credentials.token,
        "s3_url": s3_url,
        "access_key": credentials.access_key if s3_url else None,
        "secret_key": credentials.secret_key if s3_url else None,
        "gateway_pid": gateway_pid,
        "nodes": list(nodes),
        **({"ca_file": str(ca_file)} if ca_file else {}),
    }
    with replacing(directory / FILE_NAME, mode=0o600) as file:
        file.write(f"{json.dumps(document, indent=2)}\n".encode())
    return document


def withdraw(directory: Path) -> None:
    """Remove the file. Only the process that owns the directory may."""
    (directory / FILE_NAME).unlink(missing_ok=True)


def read(directory: Path) -> Published | None:
    """Return None if there is no file. Raises SetupError."""
    path = directory / FILE_NAME
    try:
        # From bytes, json finds the encoding and skips a byte order mark.
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise SetupError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError):
        document = None
    match document:
        case {"url": str(url), "token": str(token)}:
            texts = {name: text for name, text in document.items() if isinstance(text, str)}
            ca_file = Path(texts["ca_file"]) if "ca_file" in texts else None
            return Published(url, token, ca_file, texts.get("s3_url"))
    raise SetupError(
        f'{path} is not JSON with a "url" and a "token". '
        "Start the cluster again, or pass --url and --token."
    )
