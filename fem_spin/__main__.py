"""`python -m fem_spin`."""

import sys

from fem_spin.cli import main

sys.exit(main())
