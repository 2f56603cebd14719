"""The probes, the metrics and the status page."""
