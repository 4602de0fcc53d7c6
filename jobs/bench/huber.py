"""The Huber loss, against Spark's, on the benchmark's table with heavy-tailed noise added to its label."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.regression import LinearRegression

import spark_enet
from jobs.bench.contenders import Bench, excesses
from jobs.bench.inputs import assembled
from jobs.bench.timing import Contender, Waker, take_turns
from jobs.calibration.huber import objective
from jobs.paper.repeats import markdown
from spark_enet import ParquetSource, SubsampledElasticNet

PARAMS: dict[str, Any] = {"labelCol": "y", "loss": "huber", "regParam": 0.01}


def huber(bench: Bench, rounds: int) -> str:
    path = bench.columns.with_name(f"{bench.shape}-heavy-tails")
    if not (path / "_SUCCESS").exists():
        path.mkdir(exist_ok=True)
        for number, file in enumerate(sorted(bench.columns.glob("part-*"))):
            rows = pq.ParquetFile(file).read()
            y = rows["y"].to_numpy() + 3 * np.random.default_rng(number).standard_t(2, len(rows))
            pq.write_table(rows.set_column(bench.shape.width, "y", pa.array(y)), path / file.name, use_dictionary=False)
        (path / "_SUCCESS").touch()
    frame, files = partial(assembled, bench.spark, bench.shape, path), partial(ParquetSource, bench.spark, path)

    def fit(kind: Any, data: Any, **params: Any) -> Any:
        return kind(**PARAMS, **params).fit(data())

    wake = Waker(partial(bench.ours, "parquet"), partial(fit, SubsampledElasticNet, lambda: frame().limit(50_000)))
    plain = {"featuresCols": bench.shape.names}
    runs = {"Spark": Contender(partial(fit, LinearRegression, frame), path)}
    for name, data, params in (
        ("ParquetSource", files, plain),
        ("assembler, directRead off", frame, {"directRead": False}),
    ):
        for kind in (spark_enet.LinearRegression, SubsampledElasticNet):
            runs[f"{name}, {kind.__name__}"] = Contender(partial(fit, kind, data, **params), path, wake)
    runs['ParquetSource, "exact"'] = Contender(
        partial(fit, SubsampledElasticNet, files, method="exact", **plain), path, wake
    )
    timings = take_turns(runs, rounds)
    z = np.array([column.to_numpy() for column in pq.read_table(path).columns]).T
    sd = np.array([column.std(ddof=1) for column in z.T[:-1]])
    excess = excesses({name: objective(z[:, :-1], z[:, -1], timing.result, sd) for name, timing in timings.items()})
    lines = []
    for name, timing in timings.items():
        passes = "" if name == "Spark" else f"{timing.result.summary.numPasses:.2f}"
        ratio = timing.ratio_to(timings["Spark"])
        lines.append([name, f"{timing.seconds:.1f}", f"{ratio:.1f}x", passes, f"{excess[name]:.0e}"])
    return markdown(["Huber loss", "seconds", "against Spark", "passes", "excess objective"], lines)
