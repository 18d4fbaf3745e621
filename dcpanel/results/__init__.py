"""Arrays and labels together: what users hold."""
