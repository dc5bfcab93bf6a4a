// What Deno needs before it can carry a benchmark.

// It rejects promises of its own when a session ends, which would end the process.
addEventListener('unhandledrejection', (event) => event.preventDefault())

// Its setters of the high-water marks use this name without importing it.
globalThis.NumberIsNaN = Number.isNaN

// By default it queues one datagram, and so drops much of a burst.
export function roomy(datagrams) {
  datagrams.incomingHighWaterMark = datagrams.outgoingHighWaterMark = 1024
  return datagrams
}
