"""The deployment as a command finds it: its history, its stored plans, and the model of both."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from statistics import fmean

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Listing, Source
from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.comparison import Compared, Otherwise, compare
from airflow_edgesched.analysis.preview import Experience
from airflow_edgesched.history.model import Modelled, build_model
from airflow_edgesched.history.odd_dags import despite_odd_dags
from airflow_edgesched.history.reading import History, read_history, window_start, with_removed
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.runs.run_kinds import RunKind, classify
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.baseline import (
    UNCHANGED,
    Baseline,
    Cap,
    Limits,
    Resizing,
    Sizes,
    room,
)
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.leeway import leeway_of_deadlines
from airflow_edgesched.ledger.noticing import (
    baseline_under,
    limits_now,
    recorded_sizes,
    with_limits,
)
from airflow_edgesched.ledger.recording import Entries, entries_for
from airflow_edgesched.ledger.runs import Run
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.ledger.stored import stored_ledger
from airflow_edgesched.planning.budget import Budget, seconds_for
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.planning.options import Method, PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Ints, announcing_compilation
from airflow_edgesched.scheduling.deployment import PARALLELISM, Deployment
from airflow_edgesched.scheduling.simulator import NO_EDGES
from airflow_edgesched.scheduling.workload import as_edges
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.packing import KEY_PREFIX
from airflow_edgesched.store.record import StoredPlan

FIRST_RUN_NOISE = 0.2
"""A task is taken to vary by this log-normal sigma until it has run twice."""


@dataclass(frozen=True)
class Survey:
    history: History
    variables: Mapping[str, str]

    @classmethod
    def read(
        cls,
        source: Source,
        listings: Mapping[str, Listing],
        planned: Sequence[str],
        say: Callable[[str], None] = lambda text: None,
    ) -> Survey:
        """It reads every DAG. Those in `planned` get older runs too, if they did no work lately."""
        variables = source.read_variables(KEY_PREFIX)
        history = read_history(
            source, list(listings), window_start(source, len(listings)), planned, say
        )
        unlisted = stored_ledger(variables).accounts.keys() - listings.keys()
        return cls.of(with_removed(source, history, unlisted), variables, say)

    @classmethod
    def of(
        cls,
        history: History,
        variables: Mapping[str, str],
        say: Callable[[str], None] = lambda text: None,
    ) -> Survey:
        """Builds the model at once, so that no command meets a DAG that cannot be modelled."""

        def built(history: History) -> Survey:
            survey = cls(history, variables)
            _ = survey.entries, survey.backtest, survey.modelled.deployment.operator_of
            return survey

        stored_ledger(variables)  # One from a newer release is no fault of any DAG.
        with announcing_compilation(say):
            survey = despite_odd_dags(history, built)
        for dag_id, cause in sorted(survey.history.problems.items()):
            if dag_id in survey.history.dags:
                say(f"{dag_id} is left as written: {cause}")
            else:
                say(f"{dag_id} could not be read, so the model lacks its load: {cause}")
        for warning in survey.modelled.warnings:
            say(warning)
        return survey

    @cached_property
    def stored(self) -> dict[str, StoredDag]:
        dags = self.history.dags
        return {dag_id: StoredDag.of(dag.parsed, self.variables) for dag_id, dag in dags.items()}

    @cached_property
    def listed(self) -> dict[str, StoredDag]:
        """The same, without the DAGs whose files are gone."""
        return {d: dag for d, dag in self.stored.items() if d not in self.history.removed}

    @property
    def structures(self) -> list[DagStructure]:
        return [dag.parsed for dag in self.listed.values()]

    @property
    def has_work(self) -> bool:
        """Without, there is nothing to simulate."""
        return any(dag.finished or dag.parsed.estimates for dag in self.history.dags.values())

    @cached_property
    def state(self) -> DeploymentState:
        return DeploymentState.read(self.variables)

    @cached_property
    def kinds(self) -> dict[RecordedRun, RunKind]:
        return classify(self.history.dags)

    @cached_property
    def stored_ledger(self) -> Ledger:
        return stored_ledger(self.variables)

    @cached_property
    def modelled(self) -> Modelled:
        authors = {dag_id: dag.author or dag.parsed for dag_id, dag in self.stored.items()}
        return build_model(self.history, authors, self.kinds, self.stored_ledger.known_limits)

    @cached_property
    def backtest(self) -> Backtest:
        return Backtest(self.modelled.past, self.modelled.unexplained)

    @cached_property
    def tolerance(self) -> Tolerance:
        seconds = [
            run.seconds for run, kind in self.kinds.items() if kind.is_timed and not run.active
        ]
        past = self.modelled.past
        return Tolerance.among(len(past.dags), fmean(seconds or [0.0]), past.latency)

    @cached_property
    def doubt(self) -> str | None:
        """A sentence, if the runs do not show the `parallelism` that we were told."""
        return self.modelled.capacity.parallelism.doubt(self.history)

    @cached_property
    def _limits_now(self) -> Limits:
        return limits_now(self.history, self.modelled)

    def limits(self, resizing: Resizing = UNCHANGED) -> tuple[Sizes, Baseline]:
        """Returns the size of each limit after this resizing, and the baseline then."""
        limits, ledger = self._limits_now, self.stored_ledger
        if resizing.parallelism:
            total = resizing.parallelism * self.history.schedulers
            limits = limits._replace(sizes={**limits.sizes, PARALLELISM: total}, doubted=())
        opted_in = [dag.parsed for dag in self.listed.values() if dag.opted_in]
        baseline = baseline_under(ledger, limits, self.modelled, opted_in)
        baseline = baseline.among(self.listed).resizing(resizing.pools, limits)
        if resizing.new_baseline:
            baseline = baseline.model_copy(update={"caps": {}})
        sizes = recorded_sizes(ledger, limits, baseline, self.history.pools)
        return {**sizes, **resizing.pools}, baseline

    @cached_property
    def standing_caps(self) -> dict[str, Cap]:
        return self.ledger.baseline.standing(self.ledger.current.limits)

    def workers_behind(self, limit: str) -> int | None:
        """Returns the worker slots of the queue whose work this limit holds."""
        return self._limits_now.workers.get(limit)

    def deployment(self, resizing: Resizing = UNCHANGED) -> Deployment:
        """Returns the days to come after this resizing. "As written" has the baseline's sizes."""
        (sizes, baseline), asked = self.limits(resizing), dict(resizing.pools)
        doubted = self.modelled.capacity.parallelism.doubted
        if resizing.parallelism:
            asked[PARALLELISM], doubted = sizes[PARALLELISM], None
        caps = baseline.standing(sizes) | baseline.standing(
            {PARALLELISM: doubted} if doubted else {}
        )
        former = {name: room(cap.was) for name, cap in caps.items()}
        deployment = self.modelled.deployment.with_sizes(
            {name: room(size) for name, size in asked.items()}, former
        )
        return deployment.with_doubts({PARALLELISM: doubted} if doubted else {})

    @cached_property
    def entries(self) -> Entries:
        ledger = with_limits(self.stored_ledger, *self.limits(), self.history, self.modelled)
        return entries_for(ledger, self.history.dags, self.stored, self.kinds)

    @cached_property
    def _replayed(self) -> Entries:
        new, until = self.entries.new, self.entries.settled_until
        runs = [run for run, entry in new.items() if entry.order == "plan" and run.end <= until]
        for run, compared in self.replays(runs).items():
            new[run].replayed = compared
        return self.entries

    @cached_property
    def ledger(self) -> Ledger:
        """The stored ledger, with the limits and the runs that Airflow has now."""
        return self._replayed.recorded().as_seen(self.history, inf)

    @cached_property
    def ledger_to_store(self) -> Ledger:
        """The same, without the runs whose replay has to wait for an active one."""
        until = self.entries.settled_until
        return self._replayed.recorded(until).as_seen(self.history, until)

    @cached_property
    def runs(self) -> dict[RecordedRun, Run]:
        """The ledger's entry for each run that it lists, and one for each active run."""
        return self._replayed.known | self._replayed.new

    def replays(
        self, runs: Collection[RecordedRun], plans: Mapping[str, StoredPlan] | None = None
    ) -> dict[RecordedRun, Compared]:
        """Sets these runs against the same runs as written, or under these plans."""
        past, ledger, wanted = self.modelled.past, self.entries.ledger, {r.name for r in runs}
        entries = {r.name: (r, e) for r, e in (self.entries.known | self.entries.new).items()}
        weights, found = self.order_of(plans or {}).weights, dict[str, Compared]()
        for number, day in enumerate(past.days if wanted else ()):
            if wanted.isdisjoint(run.id for run in day.runs):
                continue
            own = [entries[run.id] for run in day.runs if run.id in entries]
            changed = {
                run.name: self._edges_in(run, ledger.plan(run.dag_id, entry.plan))
                for run, entry in own
                if entry.plan or run.dag_id in (plans or ())
            }
            period = ledger.period(max(entry.period for _, entry in own))
            caps = period.caps if period and plans is None else {}
            sizes = {name: room(size) for name, size in caps.items()}
            found |= compare(past, number, Otherwise(weights, changed, sizes))
        return {run: found[run.name] for run in runs if run.name in found}

    def _edges_in(self, run: RecordedRun, plan: StoredPlan | None) -> Ints:
        return self.order_of({run.dag_id: plan}).edges if plan and run.had_edges else NO_EDGES

    @property
    def plans(self) -> dict[str, StoredPlan]:
        return {dag_id: dag.plan for dag_id, dag in self.listed.items() if dag.plan}

    def experience(
        self, plans: Mapping[str, StoredPlan] | None = None, resized: bool = False
    ) -> Experience:
        """`plans` are those in use, if not the stored ones. Once a limit is `resized`, the
        measured runs no longer show what the plans in use achieve."""
        leeway = {} if resized else leeway_of_deadlines(self.ledger)
        in_use = self.order_of(self.plans if plans is None else plans)
        return Experience(self.backtest, in_use, leeway)

    def order_of(self, plans: Mapping[str, StoredPlan]) -> Order:
        """These DAGs have these plans, and all others their authors' weights."""
        deployment = self.modelled.deployment
        row = {operator.id: at for at, operator in enumerate(deployment.operators)}
        weights, edges = deployment.weights.copy(), []
        for dag_id, plan in plans.items():
            if dag_id in deployment.dag_index and (dag := self.stored[dag_id].author):
                for task_id, weight in self.stored[dag_id].weights_under(plan).items():
                    weights[row[f"{dag_id}/{task_id}"]] = weight
                named = plan.edges.named(dag) if tags.mode_of(dag.tags) == "edges" else []
                edges += [(row[f"{dag_id}/{a}"], row[f"{dag_id}/{b}"]) for a, b in named]
        return Order(weights, as_edges(sorted(edges)))


@dataclass(frozen=True)
class Planning:
    """How a command asks for plans to be made. What it leaves open comes from the settings."""

    seconds: float | None = None
    evaluations: int | None = None
    use_policy: bool = True
    method: Method | None = None
    checkpoint: str | None = None

    def options(self, dags: int) -> PlanOptions:
        seconds = (
            seconds_for(dags, settings.search_seconds()) if self.seconds is None else self.seconds
        )
        options = PlanOptions(
            FIRST_RUN_NOISE,
            Budget(seconds, self.evaluations),
            min_gain=settings.min_gain(),
            use_policy=self.use_policy,
            method=self.method or settings.method(),
        )
        return options.with_checkpoint(
            self.checkpoint or settings.checkpoint() if self.use_policy else None
        )
