"""What a time value is: dates as people write them, and the step between periods."""
