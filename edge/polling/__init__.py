"""The worker of one link: who has the link next, its units, read plans, change detection and commands."""
