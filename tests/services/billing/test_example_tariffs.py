from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from hushmeter.tariff import load_tariff
from tests.services.billing.rig import Utility

EXAMPLES = Path(__file__).resolve().parents[3] / "examples/tariffs"
# 30 kWh an hour on Wednesday 2024-05-01 in London, but 10 kWh exported from noon to 1.
COSTS = {
    "flat": "88.02",  # 680 × 0.129 + 0.30
    "night_rate": "166.75",  # 210 × 0.12 + 470 × 0.30 + 0.55
    "seasonal": "120.90",  # 90 × 0.28 + 590 × 0.15 + 180 × 0.04
    "solar": "206.20",  # 690 × 0.30 - 10 × 0.08
    "dynamic": "54.44",  # 30 × (0.12 + 1.6832, the first 23 prices) + 40 × 0.0085
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_gives_the_cost_worked_out_beside_it(path):
    tariff = load_tariff(path)
    utility = Utility(1800, timezone="Europe/London", tariff=tariff)
    watts = np.full((48, 1), 30_000)
    watts[24:26] = -10_000
    utility.report(["a"], start := utility.step("2024-05-01"), watts)
    utility.settle(["a"], start, watts, tariff=tariff)
    assert [bill.cost for bill in utility.bills()] == [Decimal(COSTS[path.stem])]
