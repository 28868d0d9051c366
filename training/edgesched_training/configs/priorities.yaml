# The shipped priority policy, behind `refresh` and `plan` for several DAGs.
name: priorities
trainer: priorities
architecture: {proposes: priorities, width: 32, hops: 2}
iterations: 3000
learning_rate: 0.001
rollouts: 12
deployments: 600
validate_every: 500
validation_sequences: 24
