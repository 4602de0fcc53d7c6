"""A script whose Spark has an engine like Gluten: a columnar rule that packs a scan's files into one partition.

The rule is compiled by the Janino that Spark ships. The script prints, for each case, our fit beside Spark's own.
"""

import json
import sys

from pyspark import SparkConf, SparkContext
from pyspark.ml import regression, tuning
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import SparkSession

import spark_enet

SOURCE = """
import org.apache.spark.sql.SparkSessionExtensions;
import org.apache.spark.sql.catalyst.rules.Rule;
import org.apache.spark.sql.catalyst.trees.TreeNode;
import org.apache.spark.sql.execution.*;
import scala.runtime.AbstractFunction1;

public class Engine {
    static TreeNode repacked(TreeNode plan) {
        if (plan instanceof FileSourceScanExec) return new CoalesceExec(1, (SparkPlan) plan);
        return plan.mapChildren(new AbstractFunction1() {
            public Object apply(Object child) { return Engine.repacked((TreeNode) child); }
        });
    }

    public static class Repack extends Rule {
        public TreeNode apply(TreeNode plan) { return Engine.repacked(plan); }
    }

    public static class Idle extends Rule {
        public TreeNode apply(TreeNode plan) { return plan; }
    }

    public static class Columnar extends ColumnarRule {
        Rule rule;
        public Columnar(Rule rule) { this.rule = rule; }
        public Rule preColumnarTransitions() { return rule; }
    }

    public static class Constant extends AbstractFunction1 {
        Object value;
        public Constant(Object value) { this.value = value; }
        public Object apply(Object session) { return value; }
    }

    public static class Extension extends AbstractFunction1 {
        String kind;
        public Extension(String kind) { this.kind = kind; }
        public Object apply(Object given) {
            SparkSessionExtensions extensions = (SparkSessionExtensions) given;
            if (kind.equals("columnar")) extensions.injectColumnar(new Constant(new Columnar(new Repack())));
            if (kind.equals("idle")) extensions.injectColumnar(new Constant(new Columnar(new Idle())));
            if (kind.equals("adaptive")) extensions.injectQueryStagePrepRule(new Constant(new Repack()));
            if (kind.equals("analysis")) extensions.injectResolutionRule(new Constant(new Idle()));
            return scala.runtime.BoxedUnit.UNIT;
        }
    }
}
"""

PLANS = {
    "whole": lambda table: table.where("x > -1"),
    "split": lambda table: table.randomSplit([0.5, 0.5], 1)[0],
    "sample": lambda table: table.sample(0.5, 2),
    "rand": lambda table: table.where("rand(3) < 0.5"),
    "cache, then split": lambda table: table.cache().randomSplit([0.5, 0.5], 1)[0],
    "split, then cache": lambda table: table.randomSplit([0.5, 0.5], 1)[0].cache(),
}


def session_with(context, kind):
    jvm = context._jvm
    compiler = jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(SOURCE)
    arguments = context._gateway.new_array(jvm.Object, 1)
    arguments[0] = kind
    extension = compiler.getClassLoader().loadClass("Engine$Extension").getConstructors()[0].newInstance(arguments)
    sessions = jvm.org.apache.spark.sql.SparkSession
    sessions.clearActiveSession()
    sessions.clearDefaultSession()
    return SparkSession(context, sessions.builder().withExtensions(extension).getOrCreate())


def assembled(frame):
    return VectorAssembler(inputCols=["x"], outputCol="features").transform(frame)


def fitted(table, plan):
    rows = assembled(PLANS[plan](table))
    ours, sparks = (module.LinearRegression().fit(rows) for module in (spark_enet, regression))
    return {"ours": ours.intercept, "sparks": sparks.intercept, "reason": ours.summary.readerReason}


def tuned(table):
    def metric(tuners, estimators):
        tuner = tuners.CrossValidator(estimator=estimators.LinearRegression(), estimatorParamMaps=[{}], seed=1)
        return tuner.setEvaluator(RegressionEvaluator()).setNumFolds(2).fit(assembled(table)).avgMetrics[0]

    return {"ours": metric(spark_enet, spark_enet), "sparks": metric(tuning, regression)}


def main(path, cases):
    settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "2"}
    context, sessions, found = SparkContext("local[2]", conf=SparkConf().setAll(settings.items())), {}, []
    for kind, is_adaptive, plan in cases:
        if kind not in sessions:
            sessions[kind] = session_with(context, kind)
        spark = sessions[kind]
        spark.conf.set("spark.sql.adaptive.forceApply", is_adaptive)
        table = spark.read.parquet(path)
        found.append(tuned(table) if plan == "folds" else fitted(table, plan))
        spark.catalog.clearCache()
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
