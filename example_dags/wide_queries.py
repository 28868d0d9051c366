"""The paper's method on tasks that take several slots. docs/paper-in-airflow.md follows this DAG.

Needs a pool, `airflow pools set cluster 4 ""`, and `edgesched refresh --method paper`.
"""

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

from airflow_edgesched import edgesched


def query(task_id: str, seconds: int, slots: int) -> BashOperator:
    return BashOperator(
        task_id=task_id, bash_command=f"sleep {seconds}", pool="cluster", pool_slots=slots
    )


with DAG("wide_queries", schedule=None) as wide_queries:
    query("scan_orders", 4, 1) >> query("join_orders", 7, 4) >> query("rank_orders", 20, 1)
    query("scan_parts", 10, 2) >> query("sum_parts", 2, 1) >> query("mail_parts", 2, 1)
    query("scan_stock", 17, 2)

edgesched(wide_queries, mode="edges")
