"""What each piece of a code is for."""

from typing import Literal, NamedTuple

from fullrank.codes.code import Code

Kind = Literal["data", "parity", "local_parity", "global_parity", "copy"]


class Role(NamedTuple):
    kind: Kind
    # Counted from 0. Only a locally repairable code has groups.
    group: int | None = None


def roles_of(code: Code) -> list[Role]:
    """Return the roles by piece index."""
    spare: Kind = "copy" if code.family == "rep" else "parity"
    roles = [Role("data" if index < code.k else spare) for index in range(code.n)]
    if groups := code.groups:
        for number, members in enumerate(groups.members):
            for index in members:
                roles[index] = Role("local_parity", number)
            for index in groups.first_layer(members):
                roles[index] = Role("data" if index < code.k else "global_parity", number)
    return roles
