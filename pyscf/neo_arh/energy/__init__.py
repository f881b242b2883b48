"""The energy as a sum of terms, each with its potentials and their response."""
