"""Subclasses of Open Bandit Pipeline's datasets."""

from ..host import require_host

require_host()
