# The run of sine.yaml, in which a few particles now and then try a jump to another mode.
# That frees the stranded ones, and fictitious play reaches the optimum.
name: sine-jumps
problem:
  data: {kind: sine, train: 101, validation: 1000}
  model: {kind: network, activation: clipped_relu}
  temperature: 5e-4
particles: 1000
initial_std: 15
outer: {step: 0.05, horizon: 1200, jumps: 16}
inner: {step: 0.25, horizon: 2}
