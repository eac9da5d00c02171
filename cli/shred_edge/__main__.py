import sys

from shred_edge.main import main

sys.exit(main())
