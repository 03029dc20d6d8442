"""The ``bayes-gform`` program."""

import gc
import sys


def main() -> int:
    # Imports make a million lasting objects, and sweeping them, then and on the way out, is a tenth of a short run.
    gc.set_threshold(100_000)
    from bayes_gform import cli

    status = cli.main()
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(main())
