"""The commands of the base install."""

from airflow_edgesched.cli.command import Command, argument, count, seconds, switch

_HERE = "airflow_edgesched.cli"

JSON = switch("--json", "print one JSON object a line, and nothing else")
_URL = argument(
    "--url",
    help="use this REST API, not the database; the login comes from EDGESCHED_USERNAME and "
    "EDGESCHED_PASSWORD, or EDGESCHED_TOKEN",
)
_DAGS = argument("dag_ids", nargs="*", metavar="DAG_ID", help="default: all")
_MODE = argument("--mode", choices=("weights", "edges"), default="weights")
_SOME_DAG = argument("dag_id", nargs="?", metavar="DAG_ID", help="default: the whole deployment")
_NO_POLICY = switch("--no-policy", "start the same planner from its best hand-written order")
_NOISE = argument(
    "--noise",
    type=float,
    default=0.0,
    metavar="SIGMA",
    help="log-normal spread of tasks that have only `duration` (default 0; try 0.25)",
)
_SEARCH = (
    argument("files", nargs="+", metavar="FILE", help="workload files: JSON, YAML or WfFormat"),
    argument("--budget", type=seconds, metavar="SECONDS", help="search time for each file"),
    argument("--evaluations", type=count, metavar="N", help="a budget that repeats exactly"),
    argument("--seed", type=count, default=0, metavar="N"),
    JSON,
)

DEPLOYMENT_COMMANDS = (
    Command(
        "analyze",
        "Show what limits the deployment, and what planning would save. Writes nothing.",
        f"{_HERE}.analyze:run",
        (_DAGS, switch("--all", "list every DAG, not only those that gain most"), _URL, JSON),
    ),
    Command(
        "refresh",
        "Read history, plan all opted-in DAGs together, and store the plans.",
        f"{_HERE}.deployment:run_refresh",
        (
            _DAGS,
            switch("--dry-run", "store nothing"),
            switch("--resume", "plan again after a rollback or a withdrawal"),
            argument("--budget", type=seconds, metavar="SECONDS", help="search time in all"),
            _NO_POLICY,
            _URL,
            JSON,
        ),
    ),
    Command(
        "status",
        "Show each DAG's live plan, and its predicted and observed run times.",
        f"{_HERE}.status:run",
        (_DAGS, switch("--check", "exit with 1 if a plan was withdrawn or does harm"), _URL, JSON),
    ),
    Command(
        "rollback",
        "Restore the previous plan, or none, and hold it.",
        f"{_HERE}.deployment:run_rollback",
        (
            argument("dag_id", nargs="?", metavar="DAG_ID"),
            switch("--all", "every DAG at once"),
            switch("--none", "go back to the author's order at once"),
            _URL,
        ),
    ),
    Command(
        "export",
        "Write the deployment, or one DAG, as a workload file.",
        f"{_HERE}.deployment:run_export",
        (
            _SOME_DAG,
            argument("-o", "--output", metavar="FILE", help="JSON or YAML; default: print JSON"),
            _URL,
        ),
    ),
    Command(
        "report",
        "Write the page of the deployment, a DAG or a workload file as one HTML file.",
        f"{_HERE}.report:run",
        (
            argument(
                "target", nargs="?", metavar="DAG_ID|FILE", help="default: the whole deployment"
            ),
            argument("-o", "--output", metavar="FILE", help="default: NAME.html"),
            _MODE,
            _NOISE,
            _URL,
        ),
    ),
)

LOCAL_COMMANDS = (
    Command(
        "demo",
        "Run a small deployment before and after planning, on a throwaway Airflow.",
        f"{_HERE}.demo:run",
        (
            JSON,
            argument("--report", metavar="FILE", help="also write the deployment's page as HTML"),
            switch("--keep", "leave its Airflow running until Ctrl-C, to look at the pages"),
        ),
    ),
    Command(
        "plan",
        "Plan workload files, as refresh does.",
        f"{_HERE}.workloads:run_plan",
        (
            *_SEARCH,
            _NO_POLICY,
            _MODE,
            _NOISE,
            argument(
                "--edge-cost",
                type=seconds,
                default=1.0,
                metavar="SECONDS",
                help="the scheduler loop that each added edge costs (default 1)",
            ),
        ),
    ),
    Command(
        "schedule",
        "Schedule workload files by one method, durations taken as exact.",
        f"{_HERE}.workloads:run_schedule",
        (
            *_SEARCH,
            argument(
                "--method",
                required=True,
                help="airflow, fifo, sjf, cp, tetris, search, lp, cpsat; or sjf, cp or tetris "
                "followed by +paper, +policy or +random",
            ),
            argument("--checkpoint", metavar="FILE", help="your own model for +paper or +policy"),
        ),
        extra="experiments",
    ),
)
