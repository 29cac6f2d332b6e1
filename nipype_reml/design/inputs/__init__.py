"""What a design is built from: events, confounds and the timing of each run."""
