"""What users touch: the solver mixin, the NEO classes, checkpoints, forces and analysis."""
