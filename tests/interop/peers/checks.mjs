// A client's checks on the W3C WebTransport API, for the browsers, Node and Deno.

const pattern = (size) => Uint8Array.from({ length: size }, (_, i) => (i * 31 + (i >> 8)) & 255)
const after = (ms) => new Promise((resolve) => setTimeout(resolve, ms))

function compare(got, sent) {
  if (got.length !== sent.length) throw new Error(`got ${got.length} bytes, sent ${sent.length}`)
  if (!got.every((byte, i) => byte === sent[i])) throw new Error('the echo differs')
}

// Read up to FIN, or until `enough` bytes have come.
async function read(readable, enough) {
  const reader = readable.getReader()
  const parts = []
  for (let size = 0; size < enough; ) {
    const { value, done } = await reader.read()
    if (done) break
    parts.push(value.slice())
    size += value.length
  }
  return new Uint8Array(await new Blob(parts).arrayBuffer())
}

async function write(writable, data) {
  const writer = writable.getWriter()
  for (let i = 0; i < data.length; i += 65536) await writer.write(data.slice(i, i + 65536))
  await writer.close()
}

// The stream error code with which `promise` rejects, or the error's text if it has none.
const errorCode = (promise) =>
  promise.then(
    () => Promise.reject(new Error('the stream ended without an error')),
    (error) => error.streamErrorCode ?? String(error)
  )

class Checks {
  constructor(open) {
    this.open = open
  }

  async ready() {
    this.session = this.open()
    this.session.closed.catch(() => {}) // a check that cares awaits it
    await this.session.ready
  }

  protocol() {
    return this.session.protocol
  }

  async bidi(size = 1 << 20, enough = Infinity) {
    const { readable, writable } = await this.session.createBidirectionalStream()
    const data = pattern(size)
    const [got] = await Promise.all([read(readable, enough), write(writable, data)])
    compare(got, data)
  }

  async uni(size = 50000, enough = Infinity) {
    const writable = await this.session.createUnidirectionalStream()
    const reply = this.session.incomingUnidirectionalStreams.getReader().read()
    const data = pattern(size)
    const reading = reply.then(({ value }) => read(value, enough))
    const [got] = await Promise.all([reading, write(writable, data)])
    compare(got, data)
  }

  bidi_without_fin() {
    return this.bidi(1 << 20, 1 << 20)
  }

  uni_without_fin() {
    return this.uni(50000, 50000)
  }

  // More streams than any peer allows at once, so that stream credit must come back.
  async sequential() {
    for (let count = 0; count < 150; count++) await this.bidi(100 + count)
  }

  // Datagrams may be lost, so it is sent again until the echo comes.
  async datagram(size = 500) {
    const data = pattern(size)
    const reader = this.session.datagrams.readable.getReader()
    const back = reader.read()
    for (let attempt = 0; attempt < 20; attempt++) {
      await this.#sendDatagram(data)
      const got = await Promise.race([back, after(500)])
      if (got) {
        reader.releaseLock()
        return compare(got.value, data)
      }
    }
    throw new Error(`no echo of a datagram of ${size} bytes`)
  }

  async largest_datagram() {
    const size = this.session.datagrams.maxDatagramSize
    await this.datagram(size)
    return size
  }

  // Reset a stream with 200, and return the code of the reset that mirrors it.
  async reset() {
    const { reader, writer } = await this.#establishedStream()
    await writer.abort(new WebTransportError({ streamErrorCode: 200 }))
    return errorCode(reader.read())
  }

  // Stop a stream with 100, and return the code of the stop that mirrors it.
  async stop() {
    const { reader, writer } = await this.#establishedStream()
    await reader.cancel(new WebTransportError({ streamErrorCode: 100 }))
    return errorCode(writer.closed)
  }

  // Prompt the server to end the session, and return how `closed` settled.
  async ending() {
    this.bidi(1).catch(() => {})
    return this.session.closed.then(
      ({ closeCode, reason }) => ({ code: closeCode, reason }),
      () => 'rejected'
    )
  }

  close() {
    this.session.close({ closeCode: 42, reason: 'bye' })
  }

  #sendDatagram(data) {
    const { datagrams } = this.session
    this.datagramWriter ??= (datagrams.createWritable?.() ?? datagrams.writable).getWriter()
    return this.datagramWriter.write(data.slice())
  }

  // A stream that the server has seen, since a reset may otherwise overtake its header.
  async #establishedStream() {
    const { readable, writable } = await this.session.createBidirectionalStream()
    const [reader, writer] = [readable.getReader(), writable.getWriter()]
    await writer.write(pattern(1))
    await reader.read()
    return { reader, writer }
  }
}

// Run the named checks on the session that `open()` returns, up to the first that fails.
export async function runChecks(open, names, seconds) {
  const checks = new Checks(open)
  const result = { event: 'result', values: {}, errors: {} }
  for (const name of names) {
    const timeout = after(seconds * 1000).then(() => Promise.reject(new Error('timed out')))
    timeout.catch(() => {})
    try {
      result.values[name] = (await Promise.race([checks[name](), timeout])) ?? null
    } catch (error) {
      result.errors[name] = String(error)
      break
    }
  }
  return result
}
