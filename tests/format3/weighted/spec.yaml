name: run
seed: 0
problem:
  data:
    kind: arrays
    validation: 0.2
    stratify: false
    standardize: true
    weight: n
    missing: []
    seed: 0
    rules: 3
    path: data.npz
    target: y
    features: null
    categorical: []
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
particles: 32
initial_std: 1.0
start_from: null
precision: float32
outer:
  learning_rate: 1.0
  step: 0.13
  horizon: 2.0
  longest_horizon: 30000.0
  stop_early: true
  jumps: 0
  update: birth_death
inner:
  sampler: ula
  step: 0.3333333333333333
  horizon: 2.0
  first_horizon: 2.0
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
record:
  snapshots: 0
  kgd: false
