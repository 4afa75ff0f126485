"""Symbols spread over Kafka workers, each of which treats its ticks as the service does."""
