"""The audit, which recomputes results from the readings with none of the workers' code."""

from services.audit.findings import Findings
from services.audit.service import audit

__all__ = ["Findings", "audit"]
