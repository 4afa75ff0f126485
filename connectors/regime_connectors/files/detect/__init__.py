"""What is this table? Its first rows decide, and the result is a plan."""
