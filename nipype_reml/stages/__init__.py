"""The six stages. Each has a function from files to files, around one that works in memory."""
