"""What the engine does differently for a model with jumps."""
