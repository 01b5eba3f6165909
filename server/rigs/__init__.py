"""The catalogue of rigs, and one controller for each."""
