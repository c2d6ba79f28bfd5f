"""A flow's state: how it starts, marches, settles and moves to another mesh."""
