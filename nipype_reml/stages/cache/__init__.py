"""What lets a workflow engine reuse a stage: keys, records of finished work, and locks."""
