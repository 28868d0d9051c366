"""What history leaves open, drawn as worlds, and the days that each world may have."""
