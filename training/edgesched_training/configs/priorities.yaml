# The shipped priority policy, behind `refresh` and `plan` for several DAGs.
name: priorities
trainer: priorities
architecture: {proposes: priorities, width: 24, hops: 2}
iterations: 3000
learning_rate: 0.0015
rollouts: 12
deployments: 600
validate_every: 750
validation_sequences: 24
