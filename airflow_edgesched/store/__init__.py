"""What is stored in Variables and on DAGs, and its migrations. Standard library only."""
