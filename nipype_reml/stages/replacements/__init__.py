"""The work of FSL's and SPM's first-level programs, on files with those programs' names."""
