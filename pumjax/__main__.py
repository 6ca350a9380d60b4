"""``python -m pumjax``."""

import sys

from pumjax.cli import program

sys.exit(program())
