import sys

from lumimage.cli import console

sys.exit(console())
