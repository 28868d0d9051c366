"""What happened: the periods, the runs and the baseline. Each fact is recorded once."""
