import sys

from icformula.cli import main

sys.exit(main())
