from collections import Counter

import pytest

from fullrank import get_code
from fullrank.codes.roles import roles_of


@pytest.mark.parametrize(
    ("name", "local", "wide"),
    [("lrc-4-2-2", 2, 2), ("lrc-12-2-2", 2, 2), ("lrc-6-3-3", 3, 3), ("glrc-4-2-1-p2", 4, 1)],
)
def test_a_piece_is_repaired_from_the_group_that_its_role_names(name, local, wide):
    code = get_code(name)
    roles = roles_of(code)
    kinds = Counter(role.kind for role in roles)
    assert kinds == {"data": code.k, "local_parity": local, "global_parity": wide}
    for index, role in enumerate(roles):
        group = [other for other in range(code.n) if roles[other].group == role.group]
        assert len(group) < code.n
        assert code.plan_repair([index], group).helpers
