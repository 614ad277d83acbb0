name: run
seed: 0
problem:
  data:
    kind: arrays
    validation: 0.0
    stratify: false
    standardize: true
    weight: n
    missing: []
    seed: 0
    rules: 3
    path: data.npz
    target: null
    features: null
    categorical: []
  model:
    kind: mixture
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
  loss: negative_log
  huber_delta: 1.0
  temperature: 0.0
  reference_std: 1.0
algorithm: efp
algorithm_parameters: {}
particles: 1000
initial_std: 1.0
start_from: null
precision: auto
outer:
  learning_rate: 1.0
  step: auto
  horizon: 300.0
  longest_horizon: 30000.0
  stop_early: false
  jumps: 0
  update: birth_death
inner:
  sampler: auto
  step: auto
  horizon: null
  first_horizon: null
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
record:
  snapshots: 0
  kgd: false
