"""How the slots of a list bear on each other: the position-based model, and cascades."""
