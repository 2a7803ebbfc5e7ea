"""Single runs, batches and their results."""
