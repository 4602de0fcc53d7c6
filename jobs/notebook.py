# Databricks notebook source
# MAGIC %md
# MAGIC # Elastic net on a large table
# MAGIC Build the wheel with `pip wheel --no-deps .`, upload it to a volume, and put its path in the next cell.
# MAGIC `--no-deps` leaves the runtime's own PySpark, numpy, scipy and pyarrow alone.

# COMMAND ----------

# MAGIC %pip install --no-deps /Volumes/main/default/libraries/spark_enet-0.3.0-py3-none-any.whl

# COMMAND ----------

TABLE = ""  # such as "main.sales.orders"; left empty, the notebook simulates a table
LABEL = "y"
ROWS = 1_000_000  # of the simulated table
MODEL_PATH = "/Volumes/main/default/models/elastic_net"

# COMMAND ----------

from pyspark.sql import SparkSession

from spark_enet import SubsampledElasticNet, SubsampledElasticNetCV, SubsampledElasticNetModel, simulated_frame

spark = SparkSession.active()
table = spark.table(TABLE) if TABLE else simulated_frame(spark, case=1, rows=ROWS)
features = [column for column in table.columns if column != LABEL]
training, held_out = table.randomSplit([0.8, 0.2], seed=0)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Change one import
# MAGIC The rest is Spark's own code. The fit reads every row once, and gives Spark's coefficients.

# COMMAND ----------

from pyspark.ml.feature import VectorAssembler

from spark_enet import LinearRegression  # in place of: from pyspark.ml.regression import LinearRegression

assembler = VectorAssembler(inputCols=features, outputCol="features")
drop_in = LinearRegression(labelCol=LABEL, regParam=0.01, elasticNetParam=0.5).fit(assembler.transform(training))
drop_in.summary

# COMMAND ----------

# MAGIC %md
# MAGIC ## The paper's pipeline
# MAGIC A uniform pilot is fitted on the driver. One scan then scores every row and draws a sketch by those scores, and
# MAGIC the driver fits that. The summary says how close it is to the fit on every row. Plain columns need no assembler.

# COMMAND ----------

model = SubsampledElasticNet(featuresCols=features, labelCol=LABEL, regParam=0.01, elasticNetParam=0.5).fit(training)
model.summary

# COMMAND ----------

# MAGIC %md
# MAGIC ## Tune
# MAGIC Cross-validating a whole path of penalties takes the same scans as one fit.

# COMMAND ----------

tuned = SubsampledElasticNetCV(featuresCols=features, labelCol=LABEL).fit(training)
rmse = tuned.evaluate(held_out).rootMeanSquaredError
print(f"regParam {tuned.getRegParam():.3g}, elasticNetParam {tuned.getElasticNetParam():g}, held-out RMSE {rmse:.4f}")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Save, load and predict

# COMMAND ----------

tuned.write().overwrite().save(MODEL_PATH)
predictions = SubsampledElasticNetModel.load(MODEL_PATH).transform(held_out)
predictions.select(LABEL, "prediction").show(5)
