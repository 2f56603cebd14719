"""The journal: every data message and event, from its commit until no output needs it."""
