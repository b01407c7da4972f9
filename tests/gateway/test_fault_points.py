import re
from pathlib import Path

import pytest

import fullrank_gateway
from fullrank_gateway.fault_points import ARMED, FaultPoint
from tests.faults import armed

pytestmark = pytest.mark.sqlite


def test_an_unknown_point_cannot_be_armed():
    with pytest.raises(ValueError, match="no_such_point"), armed("no_such_point"):
        pass


def test_a_fault_that_never_happens_fails_its_test():
    with pytest.raises(AssertionError, match="never reached"), armed(FaultPoint.BEFORE_COMMIT):
        pass
    assert not ARMED


def test_each_point_is_in_one_place_and_the_gateway_arms_none():
    paths = Path(fullrank_gateway.__file__).parent.rglob("*.py")
    source = "".join(path.read_text() for path in paths if path.name != "fault_points.py")
    reached = re.findall(r"(?:await reach|reach_from_thread)\(FaultPoint\.(\w+)", source)
    assert sorted(reached) == sorted(point.name for point in FaultPoint)
    assert "ARMED" not in source
