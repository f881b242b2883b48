"""From a PySCF object to a minimisation and back: guesses, levels, the run and its checks."""
