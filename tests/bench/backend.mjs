// The backend, on Deno: backend.mjs CERT KEY. It echoes, but on /sink answers each block with a byte.
import { roomy } from './deno.mjs'

const BLOCK = 65536
const [cert, key] = Deno.args.map((path) => Deno.readTextFileSync(path))
const ignore = () => {}

async function sink({ readable, writable }) {
  const writer = writable.getWriter()
  let received = 0
  for await (const chunk of readable) {
    received += chunk.length
    if (received >= BLOCK) await writer.write(new Uint8Array(Math.floor(received / BLOCK)))
    received %= BLOCK
  }
}

async function serve(session) {
  await session.ready
  const handle = session.url.endsWith('/sink') ? sink : (stream) => stream.readable.pipeTo(stream.writable)
  roomy(session.datagrams).readable.pipeTo(session.datagrams.writable).catch(ignore)
  for await (const stream of session.incomingBidirectionalStreams) handle(stream).catch(ignore)
}

const endpoint = new Deno.QuicEndpoint({ hostname: '127.0.0.1', port: 0 })
const listener = endpoint.listen({ cert, key, alpnProtocols: ['h3'], maxConcurrentBidirectionalStreams: 1100 })
console.log(JSON.stringify({ event: 'listening', port: endpoint.addr.port }))
for (;;) (await listener.incoming()).accept().then(Deno.upgradeWebTransport).then(serve).catch(ignore)
