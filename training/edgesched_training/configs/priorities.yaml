# The shipped priority policy, behind `refresh` and `plan` for several DAGs.
name: priorities
trainer: priorities
architecture: {proposes: priorities, width: 48, hops: 2}
iterations: 3000
learning_rate: 0.0015
deployments: 320
validate_every: 300
validation_sequences: 48
