"""The process that owns a rig: its device, recorder, rules and protocol."""
