__version__ = "0.3.0"  # executors that have the package installed must have this version too
