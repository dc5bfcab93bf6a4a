"""What every layer uses: the scheduler, limits, counters, flow-control credit and queues."""
