import sys

from ndae._cli.main import main

sys.exit(main())
