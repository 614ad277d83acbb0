name: t
seed: 0
problem:
  data:
    kind: csv
    validation: 0.2
    stratify: false
    standardize: true
    missing: []
    seed: 0
    rules: 2
    path: ../table.csv
    header: null
    target: price
    features: null
    categorical: []
    decimal: null
  model:
    kind: network
    activation: clipped_relu
    bandwidth: 0.3
    path: null
    parameters: {}
    files: []
  domain:
    kind: euclidean
    period: null
    low: null
    high: null
  loss: squared
  huber_delta: 1.0
  temperature: 0.01
  reference_std: 1.0
algorithm: efp
algorithm_parameters: {}
particles: 48
initial_std: 1.0
start_from: null
precision: float32
outer:
  learning_rate: 1.0
  step: 0.1
  horizon: 0.4
  longest_horizon: 30000.0
  stop_early: false
  jumps: 0
  update: birth_death
inner:
  sampler: mala
  step: 0.05
  horizon: 2.0
  first_horizon: 2.0
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
record:
  snapshots: 0
  kgd: false
