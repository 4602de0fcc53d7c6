import pytest

from spark_enet import SubsampledElasticNetCV
from tests.mlflow_runs import DOCUMENTED_LINES, logged_model, predicted_without_the_package
from tests.support import frame, names, regression


def test_a_model_logged_with_its_code_predicts_where_the_package_is_not_installed(spark, mlflow, tmp_path):
    x, y = regression(3000, 3)
    table = frame(spark, tmp_path, x, y)
    model = SubsampledElasticNetCV(featuresCols=names(x), regParams=[0.1, 0.01]).fit(table)
    with mlflow.start_run():
        exec(DOCUMENTED_LINES, {"model": model, "table": table})
    rows = [dict(zip(names(x), row, strict=True)) for row in x[:3].tolist()]
    predicted = predicted_without_the_package(logged_model(tmp_path / "runs"), rows, tmp_path)
    assert predicted == pytest.approx(model.toLocal().predict(x[:3]), rel=1e-12)
