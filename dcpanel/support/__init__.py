"""What every layer uses: findings, wording, checks of arguments, memory and files."""
