"""Every simulated source and attacker."""
