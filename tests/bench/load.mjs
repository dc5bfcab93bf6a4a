// The load, on Deno: load.mjs OPTIONS, in JSON. It prints a line as each round ends, with the work
// done in it. Round 0 is the warm-up.
import { idleSession, roomy } from './deno.mjs'

const BLOCK = 65536
const BURST = 32
const AT_ONCE = 16
const options = JSON.parse(Deno.args[0])
const serverCertificateHashes = [{ algorithm: 'sha-256', value: Uint8Array.from(options.hash) }]
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms))
const times = (count, task) => Promise.all(Array.from({ length: count }, task))
const kept = []
let round = { count: 0, lost: 0, trips: [] }

async function connect(path = '/') {
  const url = `https://127.0.0.1:${options.port}${path}`
  const session = new WebTransport(url, { serverCertificateHashes })
  await session.ready
  return session
}

// Returns a function that echoes a short message on a stream of its own.
async function talker(session) {
  const stream = await session.createBidirectionalStream()
  const [writer, reader] = [stream.writable.getWriter(), stream.readable.getReader()]
  return async () => {
    await writer.write(new Uint8Array(64))
    for (let got = 0; got < 64; ) got += (await reader.read()).value.length
  }
}

// Counts MiB as their echo, or the sink's receipt, comes back.
async function bulk(session, bytesPerByte = 1) {
  const stream = await session.createBidirectionalStream()
  const [writer, block] = [stream.writable.getWriter(), new Uint8Array(4 * BLOCK)]
  start(async () => { for (;;) await writer.write(block) })
  for await (const chunk of stream.readable) round.count += (chunk.length * bytesPerByte) / 2 ** 20
  throw new Error('the echo ended')
}

async function roundTrips(session) {
  const talk = await talker(session)
  for (;;) {
    const began = performance.now()
    await talk()
    round.trips.push(performance.now() - began)
    await sleep(2)
  }
}

async function datagrams({ datagrams }) {
  const writer = roomy(datagrams).writable.getWriter()
  let burst, missing, done
  start(async () => {
    for await (const echo of datagrams.readable) {
      if (echo[0] === burst % 256 && --missing === 0) done()
    }
  })
  for (burst = 0; ; burst++) {
    missing = BURST
    const echoed = new Promise((resolve) => (done = resolve))
    const timer = setTimeout(done, 1000)
    for (let i = 0; i < BURST; i++) await writer.write(new Uint8Array(1000).fill(burst))
    await echoed
    clearTimeout(timer)
    round.count += BURST - missing
    round.lost += missing
  }
}

async function setUp() {
  for (;;) {
    const session = await connect()
    round.count++
    session.close()
  }
}

function fail(error) {
  console.error(error)
  Deno.exit(1)
}

const start = (task) => task().catch(fail)

const works = {
  echo: async () => bulk(crowded ?? (await connect())),
  upload: async () => bulk(await connect('/sink'), BLOCK),
  datagrams: async () => datagrams(await connect()),
  trips: async () => roundTrips(await connect()),
  async 'trips beside bulk'() {
    const session = await connect()
    await Promise.all([bulk(session), roundTrips(session)])
  },
  'set up': setUp,
  nothing: async () => {}
}

let wanted = options.idle_sessions
await times(AT_ONCE, async () => {
  while (wanted-- > 0) kept.push(await idleSession(options.port, serverCertificateHashes))
}).catch(fail)
const crowded = options.idle_streams ? await connect() : null
for (let i = 0; i < options.idle_streams; i++) {
  kept.push(await talker(crowded))
  await kept.at(-1)()
}
for (let i = 0; i < options.clients; i++) start(works[options.work])
let ended = 0
for (const each of kept) each.closed?.finally(() => ended++)
for (let number = 0; number <= options.rounds; number++) {
  const began = performance.now()
  await sleep(1000 * (number ? options.seconds : options.warm_up))
  if (ended) fail(`${ended} idle sessions ended`)
  console.log(JSON.stringify({ number, seconds: (performance.now() - began) / 1000, ...round }))
  round = { count: 0, lost: 0, trips: [] }
}
await sleep(60000) // so that the last reading is taken under load; the benchmark stops it
Deno.exit()
