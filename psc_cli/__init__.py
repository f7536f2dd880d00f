"""Pointing self-calibration for radio interferometers."""

import logging

__version__ = "0.1.0"

log = logging.getLogger("psc")
