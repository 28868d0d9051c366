# The rows whose test sequences are public, without CP-SAT.
name: quick
dags: [5, 10, 20]
arrivals: 4
