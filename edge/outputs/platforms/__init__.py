"""The IoT platforms: their limits, defaults, logins and topics."""
