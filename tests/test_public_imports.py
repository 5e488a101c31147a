"""Every name that a release's manual called public still imports from the same path."""

from importlib import import_module

import pytest

# Only ever add to this.
PUBLIC = {
    "hushmeter": "DecodeError HushmeterError InputError Meter Privacy ServerError",
    "hushmeter.accuracy": "Bounds noise_sd maximum_bounds bill_sd_kwh worst_bill_bounds_kwh "
    "worst_bill_kwh aggregate_sd_kw max_error_bounds_kw max_error_kw berry_esseen_terms "
    "event_size_kw event_epsilon",
    "hushmeter.tails": "laplace_sum_tail laplace_sum_quantile noise_tail noise_quantile "
    "kolmogorov_distance Maximum",
    "hushmeter.estimate": "Estimate estimate_demand",
    "hushmeter.estimate_peak": "Peak peak_with_interval",
    "hushmeter.tariff": "Tariff load_tariff",
}


@pytest.mark.parametrize("path", PUBLIC)
def test_public_names_import(path):
    module = import_module(path)
    assert [name for name in PUBLIC[path].split() if not hasattr(module, name)] == []
