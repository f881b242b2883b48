"""The classes that users touch: the solver mixin, HF, KS and CDFT."""
