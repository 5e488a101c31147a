"""When a retired or erased id is free again."""

import polars as pl
import pytest

from hushmeter.deployment import Deployment
from hushmeter.wire.controls import Retire
from services.audit.retirements import RetirementCheck

MAY_S, DAY_S = 1_714_521_600, 86_400


@pytest.mark.parametrize(("day", "erased"), [(34, ["a"]), (36, [])])
def test_an_id_that_is_erased_later_is_free_a_horizon_after_its_retirement(day, erased):
    check = RetirementCheck(Deployment(), saved_offset=10)
    check.add(0, Retire(["a"], MAY_S, False))
    check.add(1, Retire(["a"], MAY_S + 30 * DAY_S, True))
    check.see_counted(pl.DataFrame({"meter": "a", "time_s": MAY_S + day * DAY_S, "offset": 2}))
    assert check.erased == erased
