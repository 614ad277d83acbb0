"""What a run of a system has beyond that of one measure: its `auto`, its rows and its checks."""
