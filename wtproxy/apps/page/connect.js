const Native = globalThis.WebTransport
delete globalThis.WebTransport // or importing the ponyfill makes it contact example.com
const { WebTransportPonyfill } = await import('@fails-components/webtransport')
if (Native) globalThis.WebTransport = Native

export async function open(Transport, url, options, patience) {
  const session = new Transport(url, options)
  session.closed.catch(() => {}) // `ready` reports the same failure
  const timeout = new DOMException('No answer came in time', 'TimeoutError')
  const late = new Promise((_, reject) => setTimeout(reject, patience, timeout))
  try {
    await Promise.race([session.ready, late])
    return session
  } catch (error) {
    session.close()
    session.ready.then(() => session.close(), () => {}) // the ponyfill ignores an early close
    throw error
  }
}

export const connect = (url, options, patience = 1000) =>
  open(Native, url, options, patience).catch(() => open(WebTransportPonyfill, url, options, 10000))
