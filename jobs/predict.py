"""`spark-submit jobs/predict.py ...` takes the flags of `spark-enet predict`."""

import sys

from spark_enet.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
