"""What the agents do with the store and the science, apart from any message."""
