// Opens a session to the demo's gateway, and explains a failure.

import { connect, open } from './connect.js'

// Only now that connect.js has loaded it safely.
const { WebTransportPonyfill } = await import('@fails-components/webtransport')

const PATIENCE_MS = 5000

const native = (url, options) => open(globalThis.WebTransport, url, options, PATIENCE_MS)
const WAYS = {
  // A first second can be slow on a busy machine, where the WebSocket may be untrusted as well.
  auto: (url, options) => connect(url, options).catch(() => native(url, options)),
  native,
  websocket: (url, options) => open(WebTransportPonyfill, url, options, PATIENCE_MS)
}

export class Problem extends Error {
  // `trust` says whether trusting the certificate would help.
  constructor(title, advice, { detail = '', trust = false } = {}) {
    super(title)
    Object.assign(this, { advice, detail: String(detail), trust })
  }
}

// Asked for each session, since a demo that was started again has a new certificate.
export async function findGateway() {
  try {
    const { host, port, hash } = await (await fetch('settings.json')).json()
    return { address: `${host ?? location.hostname}:${port}`, hash }
  } catch (detail) {
    const advice = 'Start it with “wtproxy demo”, then connect again.'
    throw new Problem('The demo is not running', advice, { detail })
  }
}

// Return the session, and the gateway's own account of it.
export async function dial({ address, hash }, way, upstream) {
  const query = `visit=${crypto.getRandomValues(new Uint32Array(4)).join('-')}`
  const pins = hash && [{ algorithm: 'sha-256', value: new Uint8Array(hash) }]
  const options = pins ? { serverCertificateHashes: pins } : {}
  const session = await WAYS[way](`https://${address}/${upstream}?${query}`, options).catch(
    (error) => Promise.reject(explain(error, way, address, pins))
  )
  const account = fetch(`session.json?${query}`).then((response) => response.json())
  // Without one the session has ended already, and `closed` says why.
  return { session, account: await account.catch(() => ({})) }
}

function explain(detail, way, address, pins) {
  const trust = 'Make this browser trust the certificate, as shown at the foot of this page'
  if (way === 'websocket') {
    return new Problem('The WebSocket did not open', `${trust}.`, { detail, trust: true })
  }
  const [title, advice] = !isSecureContext
    ? ['Native WebTransport needs a secure page', 'Open this page at 127.0.0.1, or by HTTPS']
    : !globalThis.WebTransport
      ? ['This browser has no native WebTransport', 'Use a current Chromium or Firefox']
      : pins
        ? ['Native WebTransport did not connect', `Allow UDP to ${address}, with no proxy`]
        : ['Native WebTransport did not connect', `Allow UDP to ${address}, and leave out --cert`]
  const fallback = way === 'auto' ? `${trust}, to fall back to a WebSocket` : 'Choose WebSocket'
  return new Problem(title, `${advice}. Or: ${fallback}.`, {
    detail: globalThis.WebTransport ? detail : '',
    trust: way === 'auto'
  })
}
