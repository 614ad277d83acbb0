# A picture painted by transparent shapes, after Nitanda, Oko, Wu, Takenouchi and Suzuki (2023),
# "Primal and dual analysis of entropic fictitious play for finite-sum problems".
# `efp plot --animate` shows it being painted.
name: picture
problem:
  data: {kind: picture, side: 32}
  model: {kind: python, path: picture.py}
  temperature: 2e-5
particles: 512
outer: {horizon: 100, update: average, stop_early: true}
inner: {horizon: 1}
record: {snapshots: 30}
