// Opens a session to the demo's gateway, and explains a failure.

import { connect, open } from './connect.js'

// Only now that connect.js has loaded it safely.
const { WebTransportPonyfill } = await import('@fails-components/webtransport')

const PATIENCE_MS = 5000

const isTimeout = (error) => error.name === 'TimeoutError'
const native = (url, options) => open(globalThis.WebTransport, url, options, PATIENCE_MS)
const WAYS = {
  async auto(url, options) {
    const began = performance.now()
    return connect(url, options).catch(() => {
      // The ponyfill's own timeout has no name to tell it by.
      if (performance.now() - began > PATIENCE_MS) {
        throw new DOMException('No answer came in time', 'TimeoutError')
      }
      // A first second can be slow on a busy machine, where the WebSocket may be untrusted as well.
      return native(url, options)
    })
  },
  native,
  websocket: (url, options) => open(WebTransportPonyfill, url, options, PATIENCE_MS)
}

export class Problem extends Error {
  // `trust` and `reload` say whether trusting the certificate, or reloading the page, would help.
  constructor(title, advice, { detail = '', trust = false, reload = false } = {}) {
    super(title)
    Object.assign(this, { advice, detail: String(detail), trust, reload })
  }
}

const get = (url, options) => fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS), ...options })

// The page's address on plain HTTP, as the demo last gave it.
let plainPage = null

// Asked for each session, since a demo that was started again has a new certificate.
export async function findGateway() {
  try {
    const { host, port, pagePort, hash } = await (await get('settings.json')).json()
    plainPage = `http://${location.hostname}:${pagePort}/`
    return { address: `${host ?? location.hostname}:${port}`, hash }
  } catch (error) {
    throw await explainAbsence(error)
  }
}

async function explainAbsence(detail) {
  if (isTimeout(detail)) {
    const advice = `See that it is not suspended, and that no firewall drops TCP to ${location.host}.`
    return new Problem('The demo does not answer', advice, { detail })
  }
  const start = 'Start it with “wtproxy demo”.'
  if (location.protocol === 'http:') return new Problem('The demo is not running', start, { detail })
  // A script cannot tell an untrusted certificate from a closed port, but the plain page can be
  // tried. A browser allows that only on loopback, so a failure proves nothing.
  const runs = plainPage && (await get(plainPage, { mode: 'no-cors' }).catch(() => null))
  const accept = "this page and accept the browser's warning."
  const [title, advice] = runs
    ? ['The demo has a new certificate', `It makes one each time it starts. Reload ${accept}`]
    : ['The demo cannot be reached', `${start} If it runs, it has a new certificate: reload ${accept}`]
  return new Problem(title, advice, { detail, reload: true })
}

// Return the session, and a function that fetches the gateway's figures for it.
export async function dial({ address, hash }, way, upstream) {
  // Only who knows this secret can read the figures.
  const secret = [...crypto.getRandomValues(new Uint8Array(16))]
  const query = `visit=${secret.map((byte) => byte.toString(16).padStart(2, '0')).join('')}`
  const pins = hash && [{ algorithm: 'sha-256', value: new Uint8Array(hash) }]
  const options = pins ? { serverCertificateHashes: pins } : {}
  const session = await WAYS[way](`https://${address}/${upstream}?${query}`, options).catch(
    (error) => Promise.reject(explain(error, way, address, pins))
  )
  const describe = () =>
    get(`session.json?${query}`)
      .then((response) => response.json())
      .catch(() => null)
  return { session, describe }
}

function explain(detail, way, address, pins) {
  if (way !== 'native' && isTimeout(detail)) {
    const protocols = way === 'auto' ? 'UDP and TCP' : 'TCP'
    const advice = `Allow ${protocols} to ${address} in any firewall or proxy on the way.`
    return new Problem('The gateway does not answer', advice, { detail })
  }
  const trust = 'needs a certificate that this browser trusts, and cannot accept one by its hash:'
  if (way === 'websocket') {
    return new Problem('The WebSocket did not open', `A WebSocket ${trust}`, { detail, trust: true })
  }
  const [title, advice] = !isSecureContext
    ? ['Native WebTransport needs a secure page', 'Open this page at 127.0.0.1, or by HTTPS']
    : !globalThis.WebTransport
      ? ['This browser has no native WebTransport', 'Use a current Chromium or Firefox']
      : pins
        ? ['Native WebTransport did not connect', `Allow UDP to ${address}, with no proxy`]
        : ['Native WebTransport did not connect', `Allow UDP to ${address}, and leave out --cert`]
  const fallback = way === 'auto' ? `The fallback to a WebSocket ${trust}` : 'Or choose WebSocket.'
  return new Problem(title, `${advice}. ${fallback}`, {
    detail: globalThis.WebTransport ? detail : '',
    trust: way === 'auto'
  })
}
