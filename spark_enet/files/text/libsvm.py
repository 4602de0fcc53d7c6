"""libsvm files. They are parsed in SQL because Spark's reader reports a bad line with a stack trace."""

from functools import reduce

from pyspark.sql import DataFrame, functions
from pyspark.sql.types import StructField, StructType

from spark_enet import sql
from spark_enet.errors import InputError, explained
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Table, filtered
from spark_enet.files.text import lines
from spark_enet.files.text.lines import LINE
from spark_enet.files.text.records import trim_sql
from spark_enet.files.written import cells
from spark_enet.files.written.spelling import Spelling
from spark_enet.files.written.values import Column
from spark_enet.store.tables import Listing

_IGNORED = r"#.*|[ \t]qid:[0-9]+"
_PAIR = f"^[0-9]{{1,9}}:{Spelling().plain}$"


class LibsvmTable(Table):
    def __init__(self, listing: Listing, options: InputOptions) -> None:
        parts = lines.read_all(listing, [(start.encoding, start.line_end) for start in lines.samples(listing, options)])
        bare = trim_sql(f"regexp_replace({LINE}, {sql.text(_IGNORED)}, '')")
        self._lines = (
            reduce(lambda above, below: above.union(below), parts)
            .selectExpr(f"explode(array({bare})) AS {LINE}", lines.FILE)
            .where(f"{LINE} != ''")
        )
        self._first_index = 0 if options.zero_based or (options.zero_based is None and options.known.zero_based) else 1
        self._width: int | None = None
        columns = {"label": "number", "features": "vector"}
        super().__init__("libsvm", str(listing.place), columns, f"indices from {self._first_index}", options)

    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame:
        if width is None:
            filtered(self._parsed(1), self.options.where)  # A bad condition is refused before the scan.
            width = self._width = self._width or self._scan_for_width()
        return filtered(self._parsed(width), self.options.where)

    def _scan_for_width(self) -> int:
        """The format does not state its width. Indices ascend, so only the last of each line is looked at."""
        last = f"translate(substring_index(substring_index({LINE}, ':', -2), ':', 1), '\t', ' ')"
        index = f"IF(contains({LINE}, ':'), try_cast(substring_index({last}, ' ', -1) AS int), NULL)"
        with explained(f"Cannot read {self.location}"):
            largest = self._lines.selectExpr(f"max({index})").collect()[0][0]
        if largest is None:
            raise InputError(f"{self.location} has no index:value pairs, so it is not libsvm data. Check --format.")
        return max(int(largest) + 1 - self._first_index, 1)

    def _parsed(self, width: int) -> DataFrame:
        words = self._lines.selectExpr("*", f"split({LINE}, '[ \t]+') AS words")
        stray = sql.fail(
            sql.text("Column 'features' holds '"),
            "substring(p, 1, 80)",
            sql.text("' in "),
            lines.FILE,
            sql.text(", which is not a pair of an index and a number, such as 3:0.5. Mend it."),
        )
        checked = f"transform(slice(words, 2, size(words)), p -> IF(p RLIKE {sql.text(_PAIR)}, p, {stray}))"
        pairs = words.selectExpr(LINE, lines.FILE, "words[0] AS label", f"explode(array({checked})) AS pairs")
        indices = f"transform(pairs, p -> int(substring_index(p, ':', 1)) - {self._first_index})"
        indexed = pairs.selectExpr("*", f"explode(array({indices})) AS indices")
        values = "transform(pairs, p -> double(substring_index(p, ':', -1)))"
        disordered = lines.bad_line("has indices that repeat or do not ascend. Sort them.")
        zero = lines.bad_line("has the index 0, but libsvm counts from 1. Pass --zero-based if this file does not.")
        beyond = lines.bad_line(f"has an index beyond the model's {width} features.")
        vector = (
            f"CASE WHEN indices != array_sort(array_distinct(indices)) THEN {disordered} "
            f"WHEN array_min(indices) < 0 THEN {zero} WHEN array_max(indices) >= {width} THEN {beyond} "
            f"ELSE to_json(struct(named_struct('type', 0, 'size', {width}, 'indices', indices, 'values', {values}) "
            "AS vector)) END"
        )
        # from_json is the one public function that builds a sparse ML vector without a Python worker.
        from pyspark.ml.linalg import VectorUDT  # slow to load, and no other format needs it

        features = functions.from_json(functions.expr(vector), StructType([StructField("vector", VectorUDT())]))
        label = cells.as_number("label", "label", Column("number", "double"), self.options)
        return indexed.select(functions.expr(label).alias("label"), features["vector"].alias("features"))
