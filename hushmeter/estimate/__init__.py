"""A cleaner estimate of demand, and of its daily peak, from the noisy sums alone."""

from hushmeter.estimate.kalman import Estimate, estimate_demand
from hushmeter.estimate.peak import Peak, peak_with_interval

__all__ = ["Estimate", "Peak", "estimate_demand", "peak_with_interval"]
