"""Where to put sensors, and the information that they gain."""
