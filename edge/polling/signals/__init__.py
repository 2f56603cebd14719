"""What we write to a unit besides commands: the clears of pulses, watchdogs, and the acks of records."""
