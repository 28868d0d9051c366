# Every cell of the paper's six tables.
name: full
dags: [5, 10, 20, 50, 100]
solver_dags: 20
cpsat_seconds: 1s
arrivals: 20
