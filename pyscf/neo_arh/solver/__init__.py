"""One run: the start, the two levels, the minimum check and the progress report."""
