"""What is doubtful in a series."""
