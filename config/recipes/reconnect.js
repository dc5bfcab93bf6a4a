const RESTARTING = 4001 // the gateway's drain_close.code
const FIRST_WAIT_MS = 500
const LONGEST_WAIT_MS = 15000
const PATIENCE_MS = 10000 // for a session to open
const STABLE_MS = 10000 // a session that lasts this long resets the wait

// Calls `onSession` with each new session. Returns how the application itself closed the last.
export async function stayConnected(url, options, onSession) {
  for (let wait = FIRST_WAIT_MS; ; wait = Math.min(2 * wait, LONGEST_WAIT_MS)) {
    const session = new WebTransport(url, options)
    const closed = session.closed.catch(() => null) // null if it was refused or lost
    const timer = setTimeout(() => session.close(), PATIENCE_MS)
    const isOpen = await session.ready.then(() => true, () => false)
    clearTimeout(timer)
    if (isOpen) {
      const opened = Date.now()
      onSession(session)
      const close = await closed
      if (close && close.closeCode !== RESTARTING) return close
      if (Date.now() - opened >= STABLE_MS) wait = FIRST_WAIT_MS
    }
    // At random, so that pages which lost their sessions together do not come back together.
    await new Promise((resolve) => setTimeout(resolve, wait * Math.random()))
  }
}
