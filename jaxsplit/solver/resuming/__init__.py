"""Runs that pause and go on: the stepper, a solve in windows of saves, and their files."""
