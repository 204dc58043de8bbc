"""What is estimated about an instrument from its own data."""
