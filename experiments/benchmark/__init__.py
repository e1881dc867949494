"""Every speed target, measured beside its baseline in one run."""
