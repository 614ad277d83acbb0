# Population kinetics from a long table: 40 subjects, each measured 4 to 7 times after one dose.
#   efp optimum kinetics
# The data are generated, by an adaptive solver and normal noise. Every fourth subject has
# (vmax, volume) = (6, 30), and the others have (2, 20).
name: kinetics
problem:
  data: {kind: csv, path: kinetics.csv, group: subject}
  model: {kind: python, path: kinetics.py}
  domain: {kind: box, low: [0.5, 10], high: [10, 50]}
  temperature: 0
