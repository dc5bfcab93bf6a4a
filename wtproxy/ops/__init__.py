"""The life of the process: signals, reloads, workers, upgrades, ACME, admin, metrics and logs."""
