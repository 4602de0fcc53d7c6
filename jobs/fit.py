"""`spark-submit jobs/fit.py ...` takes the flags of `spark-enet fit`."""

import sys

from spark_enet.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
