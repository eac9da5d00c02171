"""Make `python -m shred_edge` the same as the `shred-edge` command."""

import sys

from shred_edge.cli.main import main

sys.exit(main())
