"""The names of the built-in codes."""

from functools import lru_cache

from fullrank.codes.code import Code
from fullrank.codes.families.table import ALIASES, FAMILIES, Shape
from fullrank.codes.own.limits import is_own
from fullrank.errors import InvalidCodeError, NewerFormatError

_MAX_NAME_LENGTH = 64


def get_code(name: str, *, version: int | None = None) -> Code:
    """Return the code with this full name, such as "msr-4-2", in any letter case.

    Raises InvalidCodeError if there is no such code or it is past a limit. Stored data passes
    the construction `version` that it was written with, and a later one raises NewerFormatError.
    """
    family, parameters = _split(name)
    shape = FAMILIES[family].shape(parameters)
    if shape is None:
        example = f"{family}-{FAMILIES[family].usual.split()[0]}"
        raise InvalidCodeError(
            f"{name!r} is not a full code name. Write {FAMILIES[family].form}, as in {example}."
        )
    code = _build(family, shape)
    if version is not None and version > code.version:
        raise NewerFormatError(f"The code {code.name}", version, code.version)
    if version is not None and version < code.version:
        # Decoding with another version's matrix would give wrong bytes and no error.
        raise InvalidCodeError(f"{code.name} has no version {version} in this release.")
    return code


def bare_family(name: str) -> str | None:
    """Return the family if the name is that and no more. Raises InvalidCodeError."""
    family, _ = _split(name)
    return None if "-" in name else family


def best_fit(family: str, nodes: int) -> Code | None:
    """Return the family's widest usual code that has no more pieces than there are nodes."""
    return next((code for code in usual_codes(family) if code.n <= nodes), None)


def usual_codes(family: str) -> list[Code]:
    return [get_code(f"{family}-{parameters}") for parameters in FAMILIES[family].usual.split()]


def _split(name: str) -> tuple[str, str]:
    if len(name) > _MAX_NAME_LENGTH:
        raise InvalidCodeError(f"A code's name has at most {_MAX_NAME_LENGTH} characters.")
    family, _, parameters = name.strip().lower().partition("-")
    family = ALIASES.get(family, family)
    if is_own(name):
        raise InvalidCodeError(
            f"{name!r} can only be a code that was added to a cluster. Here, give its matrix file."
        )
    if family not in FAMILIES:
        forms = ", ".join(known.form for known in FAMILIES.values())
        raise InvalidCodeError(
            f"There is no code {name!r}. The codes are {forms}, and own-NAME for a matrix "
            "file that `fullrank codes add` has added."
        )
    return family, parameters


@lru_cache(maxsize=64)
def _build(family: str, parameters: Shape) -> Code:
    return Code(FAMILIES[family].build(*parameters))
