"""What a plan saves, who waits for whom, and what more slots would buy."""
