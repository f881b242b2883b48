"""How a solution answers light, a static field and the motion of the atoms."""
