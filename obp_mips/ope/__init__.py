"""Subclasses of Open Bandit Pipeline's estimators and evaluation."""

from ..host import require_host

require_host()
