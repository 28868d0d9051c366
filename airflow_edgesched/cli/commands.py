"""The commands of the base install."""

from airflow_edgesched.cli.command import (
    Command,
    argument,
    count,
    named_slots,
    named_time,
    seconds,
    slots,
    switch,
)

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
_MODEL = (
    argument(
        "--method",
        choices=("planner", "paper"),
        help="paper is the paper's model and beam, with no search (default: planner)",
    ),
    argument("--checkpoint", metavar="FILE", help="your own model, in place of the shipped one"),
)
_NOISE = argument(
    "--noise",
    type=float,
    default=0.0,
    metavar="SIGMA",
    help="log-normal spread of tasks that have only `duration` (default 0; try 0.25)",
)
_EVALUATIONS = argument(
    "--evaluations", type=count, metavar="N", help="at most this many simulations of search"
)
_SEARCH = (
    argument("files", nargs="+", metavar="FILE", help="workload files: JSON, YAML or WfFormat"),
    argument("--budget", type=seconds, metavar="SECONDS", help="a limit on time for each file"),
    _EVALUATIONS,
    argument("--seed", type=count, default=0, metavar="N"),
    JSON,
)

DEPLOYMENT_COMMANDS = (
    Command(
        "analyze",
        "Show what limits the deployment, and what planning would save. Writes nothing.",
        f"{_HERE}.analyze:run",
        (
            _DAGS,
            switch("--all", "list every DAG, not only those that gain most"),
            argument(
                "--pool",
                type=named_slots,
                action="append",
                metavar="NAME=SLOTS",
                help="what if the pool had this size",
            ),
            argument("--parallelism", type=slots, metavar="N", help="what if it were this"),
            argument(
                "--workers",
                type=named_slots,
                action="append",
                metavar="QUEUE=SLOTS",
                help="what if the queue's workers had this many slots in all",
            ),
            argument(
                "--start",
                type=named_time,
                action="append",
                metavar="DAG_ID=HH:MM",
                help="what if the DAG started then, in its own time zone",
            ),
            _URL,
            JSON,
        ),
    ),
    Command(
        "refresh",
        "Read history, plan all opted-in DAGs together, and store the plans.",
        f"{_HERE}.refresh:run",
        (
            _DAGS,
            switch("--dry-run", "show what would change, and store nothing"),
            switch("--weights", "with --dry-run, list each weight that would change"),
            argument(
                "-o", "--output", metavar="FILE", help="with --dry-run, save the plan for `apply`"
            ),
            argument(
                "--pool",
                type=named_slots,
                action="append",
                metavar="NAME=SLOTS",
                help="plan for a pool of this size, and set it",
            ),
            argument(
                "--parallelism",
                type=slots,
                metavar="N",
                help="the scheduler has this setting, or will before the next runs",
            ),
            switch("--new-baseline", "take today's limits for the ones as written"),
            switch("--resume", "plan again after a rollback or a withdrawal"),
            argument("--budget", type=seconds, metavar="SECONDS", help="a limit on search time"),
            _EVALUATIONS,
            _NO_POLICY,
            *_MODEL,
            _URL,
            JSON,
        ),
    ),
    Command(
        "apply",
        "Store exactly the plan that `refresh --dry-run --output` saved.",
        f"{_HERE}.refresh:run_apply",
        (argument("file", metavar="FILE"), _URL, JSON),
    ),
    Command(
        "status",
        "Show each DAG's live plan, and its predicted and observed run times.",
        f"{_HERE}.status:run",
        (
            _DAGS,
            switch("--check", "exit with 1 if something needs a person"),
            switch("--summary", "only the figures of the whole deployment"),
            _URL,
            JSON,
        ),
    ),
    Command(
        "history",
        "List the latest changes of plans, each with its forecast and its measured result.",
        f"{_HERE}.history:run",
        (_SOME_DAG, _URL, JSON),
    ),
    Command(
        "forecast",
        "Say when the runs that are under way will end, and what holds them up. Writes nothing.",
        f"{_HERE}.forecast:run",
        (_DAGS, _URL, JSON),
    ),
    Command(
        "rollback",
        "Restore the previous plan, or none, and hold it.",
        f"{_HERE}.rollback:run",
        (
            argument("dag_id", nargs="?", metavar="DAG_ID"),
            switch("--all", "every DAG at once, and each pool that was set for the plans"),
            switch("--none", "go back to the author's order at once"),
            argument(
                "--to",
                type=count,
                metavar="NUMBER",
                help="restore the plans and pools of this entry of `history`",
            ),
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
            switch("--keep", "leave its Airflow running until Ctrl-C, to try the commands on it"),
            switch("--unplanned", "with --keep: stop before any DAG opts in, for Getting started"),
        ),
    ),
    Command(
        "compile",
        "Compile the simulator now, as in a Dockerfile, so that no later command has to.",
        f"{_HERE}.workloads:run_compile",
    ),
    Command(
        "plan",
        "Plan workload files, as refresh does.",
        f"{_HERE}.workloads:run_plan",
        (
            *_SEARCH,
            _NO_POLICY,
            *_MODEL,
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
