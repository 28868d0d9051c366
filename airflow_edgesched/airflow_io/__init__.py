"""Where history and plans are read: the metadata database, or the REST API."""
