"""What surrounds a run: checkpoints, the monitor, outputs, ranks, memory and signals."""
