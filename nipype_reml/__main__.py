"""``python -m nipype_reml`` is ``remlfit``."""

import sys

from nipype_reml.cli.remlfit import main

if __name__ == "__main__":
    sys.exit(main())
