"""``python -m jaxvol``."""

import sys

from jaxvol.cli.main import main

sys.exit(main())
