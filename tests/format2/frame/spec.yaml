name: frame
seed: 0
problem:
  data:
    kind: arrays
    validation: 0.2
    stratify: false
    standardize: true
    missing: []
    seed: 0
    rules: 2
    path: data.npz
    target: 'on'
    features: null
    categorical: []
  model:
    kind: python
    activation: clipped_relu
    bandwidth: 0.3
    path: model/ridge.py
    parameters:
      gain: 0.5
    files: []
  domain:
    kind: euclidean
    period: null
    low: null
    high: null
  loss: cross_entropy
  huber_delta: 1.0
  temperature: 0.1
  reference_std: 1.0
algorithm: efp
algorithm_parameters: {}
particles: 32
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
  sampler: ula
  step: 0.1
  horizon: 0.2
  first_horizon: 0.2
  batch: null
  friction: 1.0
  leapfrog: 3
anneal: null
record:
  snapshots: 2
  kgd: false
