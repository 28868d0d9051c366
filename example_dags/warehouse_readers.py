"""A small deployment. These DAGs share the pool of `warehouse.py`, and one waits for its orders.

As written they queue behind the warehouse's feeds, which have more descendants. Needs that file
and its pool. Start all four DAGs with the same logical date, as `edgesched demo` does.
"""

from airflow.providers.standard.operators.bash import BashOperator
from airflow.providers.standard.sensors.external_task import ExternalTaskSensor
from airflow.sdk import DAG

from airflow_edgesched import edgesched


def query(task_id: str, seconds: int) -> BashOperator:
    return BashOperator(task_id=task_id, bash_command=f"sleep {seconds}", pool="warehouse")


with DAG("billing", schedule=None) as billing:
    query("send_invoices", 2)

with DAG("stock_alerts", schedule=None) as stock_alerts:
    query("find_low_stock", 1)

with DAG("revenue", schedule=None) as revenue:
    orders = ExternalTaskSensor(
        task_id="wait_for_orders",
        external_dag_id="warehouse",
        external_task_id="clean_orders",
        poke_interval=1,
    )
    orders >> query("sum_revenue", 2)

edgesched(billing)
edgesched(stock_alerts)
edgesched(revenue, deadline="30s")
