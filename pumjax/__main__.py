"""``python -m pumjax``."""

import sys

from pumjax.cli import main

sys.exit(main())
