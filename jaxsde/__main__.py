import sys

from jaxsde._cli.main import main

sys.exit(main())
