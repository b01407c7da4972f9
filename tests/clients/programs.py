"""The clients that are programs, run as by a user who has set only an endpoint and a key."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

# Where `make test-clients` installs them. What is not there is looked for in PATH.
INSTALLED = Path(sys.prefix, "clients")
PYTHON = INSTALLED / "python" / "bin" / "python"
_PATH = os.pathsep.join([str(INSTALLED / "programs" / "bin"), os.environ["PATH"]])
# Only a hung client takes this long.
_DEADLINE = 180


def isolated(home, proxy):
    """Variables under which a client finds no settings of the user's, and no other host."""
    return {
        "HOME": str(home),
        "TMPDIR": str(home),
        "LC_ALL": "C.UTF-8",
        "AWS_EC2_METADATA_DISABLED": "true",
        **dict.fromkeys(("http_proxy", "https_proxy"), proxy),
        "no_proxy": "127.0.0.1",
    }


def aws_variables(store):
    """boto3 reads these as the AWS CLI does."""
    return {
        "AWS_ACCESS_KEY_ID": store.access_key,
        "AWS_SECRET_ACCESS_KEY": store.secret_key,
        **({"AWS_CA_BUNDLE": str(store.ca_file)} if store.ca_file else {}),
    }


def find(name):
    found = shutil.which(name, path=_PATH)
    assert found, f"These tests need {name}, which `make test-clients` installs."
    return found


def run(name, *arguments, variables, feed=b"", succeeds=True):
    done = subprocess.run(
        [find(name), *arguments],
        cwd=variables["HOME"],
        env={"PATH": _PATH, **variables},
        input=feed,
        capture_output=True,
        timeout=_DEADLINE,
    )
    told = (done.stdout[-4000:] + done.stderr[-4000:]).decode(errors="replace")
    assert (done.returncode == 0) == succeeds, f"{name} {arguments}: {done.returncode}\n{told}"
    return done
