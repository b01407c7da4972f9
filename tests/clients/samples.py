"""What the clients store."""

import random

MIB = 1 << 20
# These can be the names of files in one folder.
_FILE_NAMES = ("a/b", "foo\\bar", "file%231.txt", "a+b", "a b", "résumé", "new\nline", "<&>?#")
AWKWARD_KEYS = (*_FILE_NAMES, "/x", "x/", "a", "a//b", "a/../b")


def noise(size, seed=""):
    return random.Random(f"{size}/{seed}").randbytes(size)


def awkward(seed=""):
    return {key: f"{seed}:{key}".encode() for key in AWKWARD_KEYS}


def tree(seed=""):
    """By path. The largest is above the size from which the AWS tools use parts."""
    sizes = {"empty": 0, "deep/er/medium": 300_000, "large": 9 * MIB + 1}
    sizes |= dict.fromkeys(_FILE_NAMES, 100)
    return {name: noise(size, f"{seed}/{name}") for name, size in sizes.items()}


def write_tree(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def read_tree(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def under(prefix, files):
    return {prefix + name: content for name, content in files.items()}


def assert_same(found, expected):
    """pytest's own comparison would print megabytes."""
    assert sorted(found) == sorted(expected)
    assert [name for name in expected if found[name] != expected[name]] == []
