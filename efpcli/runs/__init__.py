"""One run: planning it, driving it, measuring it and diagnosing it."""
