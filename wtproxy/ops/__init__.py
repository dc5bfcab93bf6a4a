"""The life of the process: signals, reload, drain, workers, the admin endpoint, metrics, logs."""
