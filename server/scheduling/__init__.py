"""Who may use a rig, and when: leases, bookings and the holder's commands."""
