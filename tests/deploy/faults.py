"""Run by spark-submit. It fits without a fault, with a task that fails once, and with an executor that is killed.
Then it saves over a model on a Hadoop filesystem, and kills its own driver as soon as the old text is gone.
"""

import json
import os
import signal
import sys
import threading
from pathlib import Path

import psutil
from pyspark import TaskContext
from pyspark.sql import SparkSession

from spark_enet import SubsampledElasticNet

spark = SparkSession.builder.getOrCreate()
table, folder = spark.read.parquet(sys.argv[1]), sys.argv[2]


def kill_own_jvm():
    os.kill(next(parent.pid for parent in psutil.Process().parents() if parent.name() == "java"), signal.SIGKILL)


def fit(fault):
    def inject(batches):
        context, marker = TaskContext.get(), os.path.join(folder, fault)
        scoring = context.getLocalProperty("spark.job.description") == "spark_enet: score and sample"
        for number, batch in enumerate(batches):
            if fault != "none" and scoring and context.partitionId() == number == 1 and not os.path.exists(marker):
                open(marker, "w").close()
                if fault == "executor":
                    kill_own_jvm()
                raise RuntimeError("injected")
            yield batch

    estimator = SubsampledElasticNet(featuresCols=table.columns[:-1], pilotSize=500, sketchSize=1000)
    return estimator.fit(table.mapInArrow(inject, table.schema))


def die_when_gone(file):
    while file.exists():
        pass
    kill_own_jvm()
    os.kill(os.getpid(), signal.SIGKILL)


models = {fault: fit(fault) for fault in ("none", "task", "executor")}
estimates = {fault: [*model.coefficients.toArray().tolist(), model.intercept] for fault, model in models.items()}
Path(folder, "estimates.json").write_text(json.dumps(estimates))

models["none"].save("viewfs://test/data/model")
threading.Thread(target=die_when_gone, args=list(Path(folder, "model/metadata").glob("part-*")), daemon=True).start()
models["task"].write().overwrite().save("viewfs://test/data/model")
