"""Getting messages to a broker, whatever their format and whatever the broker refuses."""
