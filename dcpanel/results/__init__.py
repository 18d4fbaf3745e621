"""What can be read off a solution, and the classes of results that users hold."""
