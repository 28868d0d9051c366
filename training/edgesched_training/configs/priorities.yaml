# The shipped priority policy, behind `refresh` and `plan` for several DAGs.
name: priorities
trainer: priorities
architecture: {proposes: priorities, width: 48, hops: 2}
iterations: 4500
learning_rate: 0.002
deployments: 300
practice_share: 0.33
validate_every: 250
validation_sequences: 24
