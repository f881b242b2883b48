"""What users hand in: molecules, geometries and nuclear basis sets."""
