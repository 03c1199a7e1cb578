"""Column generation for constraints, and turning its mixture into one policy."""
