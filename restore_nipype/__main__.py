"""``python -m restore_nipype``."""

import sys

from restore_nipype.cli import main

if __name__ == "__main__":
    sys.exit(main())
