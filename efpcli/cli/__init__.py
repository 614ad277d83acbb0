"""Typer commands and Rich output. Each command imports what it needs only when it runs."""
