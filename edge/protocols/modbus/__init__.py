"""Modbus over TCP, UDP and serial lines."""
