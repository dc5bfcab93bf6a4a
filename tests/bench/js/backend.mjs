// The backend, on Deno: backend.mjs HOST CERT KEY. A session's path says what it does with a stream.
import './deno.mjs'
import { pour } from './bulk.mjs'
import { offerDatagrams, offerFrames } from './excess.mjs'
import { roomy } from './game.mjs'
import { broadcast } from './media.mjs'

const HANDLERS = {
  '/': (stream) => stream.readable.pipeTo(stream.writable),
  '/download': pour,
  '/media': broadcast,
  '/datagrams': offerDatagrams,
  '/frames': offerFrames
}
const [hostname, ...files] = Deno.args
const [cert, key] = files.map((path) => Deno.readTextFileSync(path))
const ignore = () => {}

async function serve(session) {
  await session.ready
  const { pathname } = new URL(session.url)
  const { readable, writable } = roomy(session.datagrams)
  if (pathname !== '/datagrams') readable.pipeTo(writable).catch(ignore)
  for await (const stream of session.incomingBidirectionalStreams) HANDLERS[pathname](stream, session).catch(ignore)
}

const endpoint = new Deno.QuicEndpoint({ hostname, port: 0 })
const listener = endpoint.listen({ cert, key, alpnProtocols: ['h3'] })
console.log('listening on', endpoint.addr.port)
for (;;) (await listener.incoming()).accept().then(Deno.upgradeWebTransport).then(serve).catch(ignore)
