# A design under a budget:
#   efp optimum budget
problem:
  model: {kind: python, path: budget.py}
