"""What a log is: checked rounds, their covariates, and a summary of them all."""

from .rounds import Log
from .summary import Summary

__all__ = ["Log", "Summary"]
