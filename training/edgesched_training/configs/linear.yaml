# The control for the priority policy: the same features and teacher, and no hidden layer.
name: linear
trainer: priorities
architecture: {proposes: priorities, hops: 0}
iterations: 1000
learning_rate: 0.005
deployments: 320
validate_every: 250
validation_sequences: 48
