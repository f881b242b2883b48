"""The one view of a PySCF mean field. No other folder asks what kind of object it has."""
