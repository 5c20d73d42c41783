"""Every forecast and optimizer, for the planner and the daemons alike. Nothing here sizes a real key."""
