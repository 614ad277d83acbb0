"""A seeded generator of problems whose optimum is known, and the judge of a run on one."""
