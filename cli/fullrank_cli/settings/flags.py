"""Giving a command a flag for each of its settings."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any

import typer

from fullrank_cli.arguments.options import flag_parameter, show_flags
from fullrank_cli.settings.commands import CONFIG_VARIABLE, TAKEN_BY
from fullrank_cli.settings.given import resolve
from fullrank_runtime.settings import kinds
from fullrank_runtime.settings.declaration import Setting

Command = Callable[..., None]

_CONFIG = typer.Option(
    "--config", metavar="FILE", help=f"A TOML file of settings. Default: {CONFIG_VARIABLE}."
)


def configured(command: str, only: Collection[str] = ()) -> Callable[[Command], Command]:
    """Show typer --config and the settings' flags in place of the keyword-only `given`.

    `only` narrows the flags. The other settings still come from variables and the file.
    """
    settings = [
        setting
        for setting in TAKEN_BY[command].values()
        if setting.has_flag and (not only or setting.name in only)
    ]
    flags = [flag_parameter("config", str, _CONFIG), *map(_flag, settings)]

    def decorate(function: Command) -> Command:
        @wraps(function)
        def with_flags(**arguments: Any) -> None:
            typed = {flag.name: _text(arguments.pop(flag.name)) for flag in flags}
            function(**arguments, given=resolve(command, **typed))

        show_flags(with_flags, flags, in_place_of="given")
        return with_flags

    return decorate


def _flag(setting: Setting) -> inspect.Parameter:
    name, flag, meaning = setting.name, setting.flag, setting.meaning
    if setting.kind is kinds.SWITCH:
        both = f"{flag}/--no-{flag[2:]}"
        return flag_parameter(name, bool, typer.Option(both, hidden=setting.hidden, help=meaning))
    if setting.kind.several:
        meaning += " Repeat it for each."
    if default := setting.written_default:
        meaning += f" Default: {default}."
    option = typer.Option(flag, metavar=setting.kind.metavar, hidden=setting.hidden, help=meaning)
    return flag_parameter(name, list[str] if setting.kind.several else str, option)


def _text(typed: str | bool | list[str] | None) -> str | None:
    """Return the flag's value as a variable would hold it."""
    if isinstance(typed, list):
        return " ".join(typed) if typed else None
    return None if typed is None else str(typed)
