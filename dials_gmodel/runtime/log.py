"""The package's logger. It sits under DIALS', so that it reaches DIALS' log files."""

import logging

logger = logging.getLogger("dials.dials_gmodel")
