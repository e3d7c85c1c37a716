"""What an input holds and what this machine can do."""
