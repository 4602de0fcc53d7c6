"""The benchmark's comparisons of time. Each returns rows for a table."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import DataFrame

from jobs.bench.contenders import Bench, Estimate
from jobs.bench.timing import Contender, Timing, take_turns
from jobs.paper.repeats import markdown
from spark_enet import ParquetSource, SubsampledElasticNetCV

SOLVERS = ("normal", "l-bfgs")
PEER, VECTOR_PEER = "assembler + LinearRegression", "LinearRegression, stored vectors"
SAMPLED_POINTS = 2


def fits(bench: Bench, rounds: int, *, refine: bool, one_machine: bool) -> Iterator[str]:
    """Spark's solvers are tried once on stored vectors, which also warms them up; the faster is the peer."""
    tried = take_turns({s: Contender(partial(bench.spark_fit, "vectors", s), bench.vectors) for s in SOLVERS}, 1)
    solver = min(tried, key=lambda name: tried[name].seconds)
    runs = {
        PEER: partial(bench.spark_fit, "columns", solver),
        "ParquetSource": partial(bench.ours, "parquet"),
        'ParquetSource, "exact"': partial(bench.ours, "parquet", method="exact"),
        **({"ParquetSource, refinePasses=3": partial(bench.ours, "parquet", refinePasses=3)} if refine else {}),
        "DataFrame of columns": partial(bench.ours, "columns"),
        'DataFrame of columns, "exact"': partial(bench.ours, "columns", method="exact"),
        VECTOR_PEER: partial(bench.spark_fit, "vectors", solver),
        "DataFrame of stored vectors": partial(bench.ours, "vectors"),
    }
    models: dict[str, Any] = {}

    def estimate(name: str) -> Estimate:
        model = runs[name]()
        models.update({name: model} if name in (PEER, 'ParquetSource, "exact"') else {})
        return Estimate.of(model)

    contenders = {n: Contender(partial(estimate, n), bench.vectors if "vectors" in n else bench.columns) for n in runs}
    for library in ("scikit-learn", "glum") if one_machine else ():
        contenders[library] = Contender(partial(bench.one_machine, library), bench.columns)
    contenders["bare pyarrow read"] = Contender(bench.bare_read, bench.columns)
    if rounds == 1:  # the solver's trial was that round
        del contenders[VECTOR_PEER]
    timings = take_turns(contenders, rounds)
    timings.setdefault(VECTOR_PEER, Timing(tried[solver].runs, Estimate.of(tried[solver].result)))

    estimates = {name: timing.result for name, timing in timings.items() if timing.result is not None}
    objectives = bench.objectives(list(estimates.values()))
    excess = dict(zip(estimates, objectives / objectives.min() - 1, strict=True))
    lines = []
    for name, timing in timings.items():
        ratio = timing.ratio_to(timings[VECTOR_PEER if "vectors" in name else PEER])
        stages = {} if timing.result is None else timing.result.stages
        profile = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages.items() if seconds >= 0.05)
        lines.append(
            [name, f"{timing.seconds:.1f}", f"{ratio:.1f}x", f"{excess[name]:.0e}" if name in excess else "", profile]
        )
    solvers = ", ".join(f"{name} {timing.seconds:.0f} s" for name, timing in tried.items())
    yield f"Spark's solver: {solver} ({solvers}). Median of {rounds}."
    yield markdown(["fit", "seconds", "against its peer", "excess objective", "last run's stages, seconds"], lines)
    yield _transform(bench, models[PEER], models['ParquetSource, "exact"'], rounds)


def _transform(bench: Bench, peer: Any, ours: Any, rounds: int) -> str:
    def total(predictions: DataFrame) -> Any:
        return predictions.groupBy().sum("prediction").first()

    timings = take_turns(
        {
            "Spark's transform": Contender(lambda: total(peer.transform(bench.assembled("columns"))), bench.columns),
            "our transform": Contender(lambda: total(ours.transform(bench.frame("columns"))), bench.columns),
        },
        rounds,
    )
    theirs, mine = timings.values()
    return f"transform: {mine.seconds:.1f} s, {mine.ratio_to(theirs):.1f}x Spark's model with its assembler."


def tuning(bench: Bench, rounds: int) -> str:
    """CrossValidator is timed on one point and on two; the line through those is extended to the whole grid."""
    regs, mixes = np.geomspace(1e-4, 10, 14).tolist(), (np.arange(1, 10) / 10).tolist()
    tuner = SubsampledElasticNetCV(featuresCols=bench.shape.names, labelCol="y", regParams=regs, elasticNetParams=mixes)

    def validate(points: int) -> None:
        estimator = LinearRegression(labelCol="y", elasticNetParam=0.5, solver="normal")
        grid = ParamGridBuilder().addGrid(estimator.regParam, regs[4 : 4 + points]).build()
        evaluator = RegressionEvaluator(labelCol="y")
        data = VectorAssembler(inputCols=bench.shape.names, outputCol="features").transform(bench.frame("columns"))
        validator = CrossValidator(estimator=estimator, estimatorParamMaps=grid, evaluator=evaluator, numFolds=5)
        validator.fit(data.select("features", "y"))

    peers = {f"CrossValidator, {n}": Contender(partial(validate, n), bench.columns) for n in (1, SAMPLED_POINTS)}
    one, several = (timing.seconds for timing in take_turns(peers, 1).values())
    scaled = one + (len(regs) * len(mixes) - 1) * (several - one) / (SAMPLED_POINTS - 1)
    ours = {
        "ParquetSource": Contender(lambda: tuner.fit(ParquetSource(bench.spark, bench.columns)), bench.columns),
        "DataFrame of columns": Contender(lambda: tuner.fit(bench.frame("columns")), bench.columns),
    }
    lines = [[name, f"{t.seconds:.1f}", f"{scaled / t.seconds:.0f}x"] for name, t in take_turns(ours, rounds).items()]
    return (
        f"126 penalties x 5 folds. CrossValidator took {one:.0f} s for 1 point and {several:.0f} s for "
        f"{SAMPLED_POINTS}, which scales to {scaled:.0f} s.\n\n{markdown(['tuning', 'seconds', 'against it'], lines)}"
    )
