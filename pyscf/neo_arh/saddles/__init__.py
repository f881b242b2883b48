"""Stationary points that are no minima: steps towards them, their order, and their identity."""
