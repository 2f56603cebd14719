"""What an output publishes and listens to: JSON, a topic for each tag, or Sparkplug B."""
