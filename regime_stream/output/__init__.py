"""Results as messages, tables and plots."""
