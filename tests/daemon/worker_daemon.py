"""The process that the tests' Python workers are forked from. It spares each of them a second of imports.

Spark puts its archives first on the path. Python keeps no compiled code for those, and reads their index anew for
every task. The same PySpark is installed beside them.
"""

import sys

if __name__ == "__main__":
    sys.path[:] = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()

    import pandas  # noqa: F401
    import pyarrow.compute  # noqa: F401
    import scipy.linalg  # noqa: F401
    from pyspark import daemon

    daemon.manager()
