"""The outputs: the connection to each broker, delivery, and the formats that are published."""
