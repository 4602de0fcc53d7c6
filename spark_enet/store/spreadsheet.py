"""A table as one CSV file, in which no text passes for a spreadsheet's formula."""

import re

from pyspark.sql import DataFrame, types

from spark_enet import sql
from spark_enet.errors import logger
from spark_enet.store.checks import check_csv
from spark_enet.store.paths import Place
from spark_enet.store.writing import write_whole

# Java and Python read it alike. A signed number is left as it is.
_FORMULA = r"^(?![-+][0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?%?$)(?:[\t\r]|\s*[-=+@\uff0b\uff0d\uff1d\uff20])"
_OPTIONS: dict[str, str | bool] = {
    "header": True,
    "escape": '"',
    "emptyValue": "",
    "compression": "none",
    "lineSep": "\n",
}
_OPTIONS |= {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}


def write_csv(frame: DataFrame, output: Place, overwrite: bool | None) -> None:
    """`frame` has one partition."""
    check_csv(output, overwrite)
    fields = frame.schema.fields
    cells = [_cell(f"_{at}", field.dataType) for at, field in enumerate(fields)]
    names = ["'" * bool(re.search(_FORMULA, field.name)) + field.name for field in fields]
    safe = frame.toDF(*(f"_{at}" for at in range(len(fields)))).selectExpr(*cells).toDF(*names)
    if not write_whole(safe.write.format("csv").options(**_OPTIONS), output, overwrite, one_file=True):
        logger.warning("warning: Spark Connect cannot rename, so %s is a folder that holds the one CSV file.", output)


def _cell(value: str, kind: types.DataType) -> str:
    if isinstance(kind, types.NumericType | types.BooleanType):
        return value
    if isinstance(kind, types.ArrayType | types.MapType | types.StructType | types.UserDefinedType):
        return f"string({value})" if isinstance(kind, types.UserDefinedType) else f"to_json({value})"
    text = f"hex({value})" if isinstance(kind, types.BinaryType) else f"string({value})"
    return f"IF({text} RLIKE {sql.text(_FORMULA)}, concat({sql.text(chr(39))}, {text}), {text})"
