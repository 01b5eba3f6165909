"""Where a rig's worker runs."""
