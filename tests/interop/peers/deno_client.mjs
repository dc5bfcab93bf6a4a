// An echo client on Deno.
import { reportError, runClient } from './driver.mjs'

// Deno rejects promises of its own when a session ends, which would end the process.
addEventListener('unhandledrejection', (event) => {
  event.preventDefault()
  reportError(event.reason)
})
await runClient(WebTransport)
