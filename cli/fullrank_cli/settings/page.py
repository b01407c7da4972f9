"""Prints docs/reference/settings.md.

Run `python -m fullrank_cli.settings.page > docs/reference/settings.md`.
"""

from fullrank_cli.settings.commands import SETTINGS, TAKEN_BY
from fullrank_runtime.settings.declaration import Setting, Topic

_INTRODUCTION = """\
# Settings

<!-- Generated: python -m fullrank_cli.settings.page > docs/reference/settings.md -->

`fullrank gateway`, `fullrank node` and `fullrank up` look for each setting in three places, and use
the first value that they find. A server remembers no setting, so give the same ones at every start.

1. A flag: `--urgent-grace 1m`
2. A variable: `FULLRANK_URGENT_GRACE=1m`
3. The TOML file that `--config` or `FULLRANK_CONFIG` names: `urgent_grace = "1m"`

```toml
# Keys above the sections apply to a gateway and to a node.
host = "0.0.0.0"
secret_file = "secret"
log_format = "json"

[gateway]
data = "/var/lib/fullrank/gateway"
grace = "30m"

[gateway.storage_classes]
STANDARD_IA = "lrc"
GLACIER = "msr-10-4"

[node]
data = "/mnt/disk"
gateway = ["http://10.0.0.1:8080"]
zone = "east"
```

A key under `[gateway]` or `[node]` overrides the same key above the sections. `fullrank up` reads
`[gateway]`. A relative path in the file starts at the file's folder. Keys may have any letter case,
and `-` in place of `_`.

A server refuses to start with an unknown key. An empty variable or key counts as not set.

| Value | How to write it |
|---|---|
| `DURATION` | `90` (seconds), `90s`, `10m`, `1.5h` or `7d` |
| `RATE` | `500k`, `50MB` or `50MiB/s`, always in bytes per second. `0` or `off` means no limit |
| A switch | As a flag, `--init` or `--no-init`. In a variable or the file, `true` or `false`. `yes`, `no`, `on`, `off`, `1` and `0` work too |
| Several URLs or names | Repeat the flag, write a list in the file, or separate them with commas or spaces |
| `CLASS=CODE` | A list such as `STANDARD_IA=lrc,GLACIER=msr-10-4`, or a table in the file. The classes are [S3's](s3.md), in any letter case |

The secret, the token and the catalog's URL can each be given directly, or in a file that you name.
If you give both forms, the order above decides, and both forms in the same place are refused.
"""  # noqa: E501


def page() -> str:
    lines = [_INTRODUCTION]
    for topic in Topic:
        shown = [each for each in SETTINGS.values() if each.topic is topic and not each.hidden]
        lines += [f"## {topic}", "", "| Key | Flag | Variable | For | Default | Meaning |"]
        lines += ["|---" * 6 + "|", *map(_row, shown), ""]
    return "\n".join(lines)


def _row(setting: Setting) -> str:
    flag = f"`{f'{setting.flag} {setting.kind.metavar}'.strip()}`" if setting.has_flag else ""
    commands = [command for command in TAKEN_BY if setting.name in TAKEN_BY[command]]
    defaults = {command: TAKEN_BY[command][setting.name].written_default for command in commands}
    usual = defaults[commands[0]]
    default = "; ".join(
        [f"`{usual}`" if usual else ""]
        + [f"{command} `{text}`" for command, text in defaults.items() if text != usual]
    )
    names = (f"`{setting.name}`", flag, f"`{setting.variable}`")
    return f"| {' | '.join((*names, ', '.join(commands), default, setting.meaning))} |"


if __name__ == "__main__":
    print(page(), end="")
