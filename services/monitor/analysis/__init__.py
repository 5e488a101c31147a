"""The statistics: errors, bounds and the detectors."""
