"""What a log is: checked rounds, their covariates, and a survey of them all."""

from .rounds import Log
from .survey import Survey

__all__ = ["Log", "Survey"]
