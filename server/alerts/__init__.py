"""Telling people what happened: each rig's log, and alerts in the dashboard and through Apprise."""
