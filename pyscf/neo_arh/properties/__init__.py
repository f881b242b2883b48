"""What follows from a solution: forces, frequencies, analysis and pictures."""
