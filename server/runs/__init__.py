"""Runs: protocols that the lab carries out unattended."""
