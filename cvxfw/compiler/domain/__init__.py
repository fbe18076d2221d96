"""From attributes and constraints to the cone, the trace and the further rows."""
