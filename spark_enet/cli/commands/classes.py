"""A label of two words, such as yes and no, as the 0 and 1 that a binomial fit takes."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import InputError, by_column, logger, nearest
from spark_enet.results.levels import UNSEEN, LevelFinder

MOST_SHOWN = 6


def find_classes(rows: DataFrame, label: str, positive: str | None) -> list[str]:
    """The word for 0, then that for 1. It takes a scan, since a rare class may come only in the last file."""
    logger.info("finding the label's two values ...")
    present = rows.selectExpr(f"{sql.name(label)} AS word").where("word IS NOT NULL")
    counts = dict(map(tuple, present.groupBy("word").count().orderBy(F.desc("count")).head(MOST_SHOWN)))
    if len(counts) != 2:
        found = by_column(counts) + ", ..." * (len(counts) == MOST_SHOWN) or "no value"
        raise InputError(
            f"--family binomial takes a label of two values, and {label!r} holds {found}. Mend them, list any that "
            "mean missing in --na-values, or choose two with --where."
        )
    classes = sorted(counts, key=lambda word: (word.casefold(), word))
    code = 1 if positive is None else LevelFinder(classes).code(positive)
    if code == UNSEEN:
        raise InputError(f"--positive is {positive!r}, which {label!r} never holds. {nearest(positive or '', classes)}")
    return [classes[1 - code], classes[code]]


def class_sql(label: str, classes: Sequence[str]) -> str:
    """0 or 1; or null for any other value."""
    return f"nullif({LevelFinder(classes).value_sql(label, [1.0, 2.0])}, 0D) - 1"


def with_classes(rows: DataFrame, label: str, classes: Sequence[str]) -> DataFrame:
    """Without classes, the rows are as they were."""
    return rows.withColumn(label, F.expr(class_sql(label, classes))) if classes else rows
