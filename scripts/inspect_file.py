"""The ``bqnpm-inspect`` command, run from a checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from bqnpm_torch.cli._inspect import main

    main()
