"""A public import path for `hushmeter.estimate.peak`, kept for the programs that use it."""

from hushmeter.estimate.peak import Peak, peak_with_interval

__all__ = ["Peak", "peak_with_interval"]
