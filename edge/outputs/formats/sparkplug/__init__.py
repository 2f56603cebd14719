"""The connector as a Sparkplug B edge node."""
