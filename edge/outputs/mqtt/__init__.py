"""One connection to a broker: reaching it, logging in, and the packets of MQTT."""
