"""The analyses that ship with the lab. `implantlab.analysis.registry` lists them."""
