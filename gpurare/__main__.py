import sys

from gpurare.cli import main

sys.exit(main())
