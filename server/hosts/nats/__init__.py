"""Several servers and agents as one lab, over NATS. `docs/cluster.md` explains the design.

A *host* is a server or an agent, as a place where rigs run. One server *leads*: it alone hands rigs over and
commands them. Nothing here is imported by a lab on one machine.
"""
