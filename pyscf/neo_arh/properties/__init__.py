"""What follows from a solution: forces, spectra, MP2, analysis and pictures."""
