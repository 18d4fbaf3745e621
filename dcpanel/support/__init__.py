"""What every layer uses: findings, wording, checks of arguments, progress, memory and files."""
