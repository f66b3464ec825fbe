"""A model as DCP knows it: its parts, what the probe found in it, and how a pass runs through its backbone."""
