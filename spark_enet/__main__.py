import sys

from spark_enet.cli.main import main

sys.exit(main())
