"""What the service tells its operator: logs, metrics and drift. None of it holds a patient's value."""
