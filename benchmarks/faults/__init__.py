"""`make soak`: a recording and a run go on while the lab is killed, and loses its database and its disk."""
