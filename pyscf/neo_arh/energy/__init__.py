"""What a term is, what it is built from, and how terms add up to an energy."""
