"""`python -m cmax_jax` is `cmax`."""

import sys

from cmax_jax._cli.main import main

sys.exit(main())
