"""Run by spark-submit: fit without a fault, with a task that fails once, and with an executor that is killed."""

import json
import sys

from pyspark.sql import SparkSession

from spark_enet import SubsampledElasticNet

spark = SparkSession.builder.getOrCreate()
table, folder = spark.read.parquet(sys.argv[1]), sys.argv[2]


def fit(fault):
    def inject(batches):
        import os
        import signal

        import psutil
        from pyspark import TaskContext

        context, marker = TaskContext.get(), os.path.join(folder, fault)
        scoring = context.getLocalProperty("spark.job.description") == "spark_enet: score and sample"
        for number, batch in enumerate(batches):
            if fault != "none" and scoring and context.partitionId() == number == 1 and not os.path.exists(marker):
                open(marker, "w").close()
                if fault == "executor":  # the JVM that this very task runs in
                    os.kill(next(p.pid for p in psutil.Process().parents() if p.name() == "java"), signal.SIGKILL)
                raise RuntimeError("injected")
            yield batch

    model = SubsampledElasticNet(featuresCols=table.columns[:-1], pilotSize=500, sketchSize=1000).fit(
        table.mapInArrow(inject, table.schema)
    )
    return [*model.coefficients.toArray().tolist(), model.intercept]


print(json.dumps({fault: fit(fault) for fault in ("none", "task", "executor")}))
