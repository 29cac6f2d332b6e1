"""``python -m nipype_reml`` is ``remlfit``."""

import sys

from nipype_reml.cli.remlfit import entry_point

if __name__ == "__main__":
    sys.exit(entry_point())
