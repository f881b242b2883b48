"""Taking a calculation elsewhere: to a checkpoint and back, or to other processes."""
