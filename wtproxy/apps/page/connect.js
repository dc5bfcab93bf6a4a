const Native = globalThis.WebTransport
delete globalThis.WebTransport // or importing the ponyfill makes it contact example.com
const { WebTransportPonyfill } = await import('@fails-components/webtransport')
if (Native) globalThis.WebTransport = Native

export async function open(Transport, url, options, patience) {
  const session = new Transport(url, options)
  session.closed.catch(() => {}) // `ready` reports the same failure
  const timer = setTimeout(() => session.close(), patience) // which rejects `ready`
  await session.ready.finally(() => clearTimeout(timer))
  return session
}

export const connect = (url, options, patience = 1000) =>
  open(Native, url, options, patience).catch(() => open(WebTransportPonyfill, url, options, 10000))
