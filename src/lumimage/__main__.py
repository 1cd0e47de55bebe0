import sys

from lumimage.cli import main

sys.exit(main())
