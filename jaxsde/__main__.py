"""Run the `jaxsde` command when the package is started as `python -m jaxsde`."""

import sys

from jaxsde._cli.main import main

sys.exit(main())
