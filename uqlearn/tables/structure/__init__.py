"""What a sample holds beyond independent draws: labels, time, wild values, replicates and designs."""
