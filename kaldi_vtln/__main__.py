"""`python -m kaldi_vtln` is `kaldi-vtln`."""

import sys

from kaldi_vtln.cli.main import main

sys.exit(main())
