import sys

from shred_edge.cli.main import main

sys.exit(main())
