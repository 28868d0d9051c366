"""All that runs inside a DAG file. It imports nothing that plans."""
