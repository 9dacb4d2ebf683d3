"""How a call reaches compiled code: a user's code as a trace, meshes and precision."""
