// An echo server on Deno.
import { certificate, echoSession, privateKey, report, reportError } from './driver.mjs'

// Deno rejects promises of its own when a session ends, which would end the process.
addEventListener('unhandledrejection', (event) => {
  event.preventDefault()
  reportError(event.reason)
})
const endpoint = new Deno.QuicEndpoint({ hostname: '127.0.0.1', port: 0 })
const listener = endpoint.listen({ cert: certificate(), key: privateKey(), alpnProtocols: ['h3'] })
report('listening', { port: endpoint.addr.port })
for (;;) {
  const incoming = await listener.incoming()
  incoming.accept().then(Deno.upgradeWebTransport).then(echoSession).catch(reportError)
}
