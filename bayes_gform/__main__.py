"""The ``bayes-gform`` program."""

import gc
import sys

from bayes_gform.startup import start_quickly


def main() -> int:
    start_quickly(needs_dask=any(argument.startswith("--scheduler") for argument in sys.argv))
    from bayes_gform import cli

    status = cli.main()
    # Or all that was imported would be swept on the way out.
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(main())
