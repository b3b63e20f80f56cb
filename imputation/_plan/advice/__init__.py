"""What the user is told of a plan: its summary, its warnings, and advice on a better call."""
