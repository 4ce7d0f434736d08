"""What every service needs: signals, logs, metrics and a health check."""
