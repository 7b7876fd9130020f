"""Add metrics to an experiment without saving all of it, which would undo what other workers have stored."""

from collections.abc import Iterable
from typing import Any

from ax.core.experiment import Experiment
from ax.core.map_metric import MapMetric
from ax.core.metric import Metric


def declare(experiment: Experiment, names: Iterable[str], encoder: Any = None) -> None:
    """Track those of these metrics that are new, in the experiment's database too if it has one.

    With no `encoder`, a database's rows are modelled on a stock metric that it holds. If it has none, nothing is added.
    """
    for name in names:
        if name not in experiment.metrics:
            metric = MapMetric(name) if experiment.db_id is None else _stored(experiment, name, encoder)
            if metric is not None:
                experiment.add_metric(metric)


def _stored(experiment: Experiment, name: str, encoder: Any) -> Metric | None:
    # SQL storage is an extra.
    from ax.storage.sqa_store.db import session_scope
    from ax.storage.sqa_store.sqa_classes import SQAMetric
    from ax.storage.utils import MetricIntent
    from sqlalchemy import exists, insert, literal, select

    stock = [other for other in experiment.metrics.values() if type(other) in (MapMetric, Metric) and other.db_id]
    with session_scope() as session:
        rows = ((type(other), session.get(SQAMetric, other.db_id)) for other in stock)
        if like := next(((cls, row.metric_type) for cls, row in rows if row is not None), None):
            metric, kind = like[0](name), like[1]
        elif encoder is not None:
            metric = MapMetric(name) if MapMetric in encoder.config.metric_registry else Metric(name)
            kind = encoder.get_metric_type_and_properties(metric)[0]
        else:
            return None
    values: dict[str, Any] = {"experiment_id": experiment.db_id, "name": name, "signature": name, "metric_type": kind}
    values |= {"intent": MetricIntent.TRACKING, "properties": {"name": name}}
    table: Any = SQAMetric.__table__
    same = (table.c.experiment_id == experiment.db_id) & (table.c.name == name)
    row = select(*(literal(value, table.c[key].type) for key, value in values.items())).where(~exists().where(same))
    with session_scope() as session:
        # Ax's column types cannot be cached, and SQLAlchemy would warn of each.
        connection = session.connection(execution_options={"compiled_cache": None})
        # One statement, so that two workers cannot both add it.
        connection.execute(insert(table).from_select(list(values), row))
        metric.db_id = connection.execute(select(table.c.id).where(same)).scalar_one()
    return metric
