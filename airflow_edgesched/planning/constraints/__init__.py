"""What a plan may do: deadlock, authors' priorities, and room for new DAGs."""
