"""The command line's one way to read a table."""

from spark_enet.cli.inputs.opening import open_table
from spark_enet.cli.inputs.options import InputOptions, add_input_arguments
from spark_enet.cli.inputs.table import Table

__all__ = ["InputOptions", "Table", "add_input_arguments", "open_table"]
