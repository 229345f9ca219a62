"""What a run gives back, and its files, text, plots and predictions."""
