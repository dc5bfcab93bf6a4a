// Joins the page's controls to one session at a time. Peers' text goes in only as textContent.

import { Problem, dial, findGateway } from './dial.js'
import { Echo } from './echo.js'
import { Plot, SAMPLE_MS } from './plot.js'

const CARRIAGES = { h3: ['HTTP/3', 'UDP'], h2: ['HTTP/2', 'TCP'], websocket: ['WebSocket', 'TCP'] }
const STATES = { connecting: 'Connecting', connected: 'Connected', down: 'Not connected' }
const RESET_CODE = 42
const LOAD_MS = 5000
const MOST_ACTIVITY = 100

const $ = (selector) => document.querySelector(selector)
const [roundTrip, throughput] = ['#round-trip', '#throughput'].map((id) => new Plot($(id)))

let echo = null
// Tells the latest attempt to connect from those that it has replaced.
let attempts = 0

function record(what, text, { began, failed } = {}) {
  const item = document.createElement('li')
  const took = began ? `${Math.ceil(performance.now() - began)} ms` : ''
  for (const [tag, textContent] of Object.entries({ b: what, span: text, small: took })) {
    item.append(Object.assign(document.createElement(tag), { textContent }))
  }
  item.classList.toggle('failed', Boolean(failed))
  $('#activity').prepend(item)
  $('#activity').children[MOST_ACTIVITY]?.remove()
}

function showState(state, account = {}) {
  document.body.dataset.state = state
  $('#status').textContent = STATES[state]
  $('#problem').hidden = state !== 'down'
  $('#backend').textContent = account.server ?? ''
  for (const button of document.querySelectorAll('.needs-session')) button.disabled = !echo
  for (const side of ['client', 'upstream']) {
    const hop = $(`#${side}-hop`)
    const [name, over] = CARRIAGES[account[`${side}_carriage`]] ?? []
    hop.querySelector('.carriage').textContent = name ? `${name} over ${over}` : ''
    hop.querySelector('.dialect').textContent = account[`${side}_dialect`] ?? ''
    if (over) hop.dataset.over = over
    else delete hop.dataset.over
  }
  roundTrip.show(null)
  throughput.show(null)
}

function showProblem({ message, advice, detail, trust }) {
  echo = null
  showState('down')
  $('#problem-title').textContent = message
  $('#problem-advice').textContent = advice ?? 'Reload the page.'
  $('#problem-detail').textContent = detail ?? ''
  if (trust) $('#trust').open = true
  record('Session', message, { failed: true })
}

const ending = (session) =>
  session.closed.then(
    ({ closeCode, reason }) => `Closed with code ${closeCode}: ${reason}`,
    String
  )

async function reconnect() {
  const attempt = ++attempts
  const { client, upstream } = Object.fromEntries(new FormData($('#path')))
  echo?.session.close()
  echo = null
  showState('connecting')
  try {
    const gateway = await findGateway()
    $('#gateway').textContent = gateway.address
    $('#secure-page').href = `https://${gateway.address}/`
    const began = performance.now()
    const { session, account } = await dial(gateway, client, upstream)
    if (attempt !== attempts) return session.close()
    echo = new Echo(session)
    showState('connected', account)
    const fellBack = client === 'auto' && account.client_carriage === 'websocket'
    record('Session', fellBack ? 'Open, after falling back to a WebSocket' : 'Open', { began })
    const advice = 'See that the demo still runs, then connect again.'
    throw new Problem('The session ended', advice, { detail: await ending(session) })
  } catch (problem) {
    if (attempt === attempts) showProblem(problem)
  }
}

function onClick(id, what, action) {
  $(id).onclick = async () => {
    const began = performance.now()
    try {
      record(what, await action(echo, $('#message').value), { began })
    } catch (error) {
      record(what, `${error.message}. Try again once connected.`, { failed: true })
    }
  }
}

onClick('#bidi', 'Bidi', async (echo, text) => `“${await echo.bidi(text)}”`)
onClick('#uni', 'Uni', async (echo, text) => `“${await echo.uni(text)}”`)
onClick('#datagram', 'Datagram', async (echo, text) => `“${await echo.datagram(text)}”`)
onClick('#reset', 'Reset', async (echo) => {
  return `Sent code ${RESET_CODE}, got ${await echo.reset(RESET_CODE)} back`
})
onClick('#load', 'Load', async (loaded) => {
  const began = performance.now()
  $('#load').disabled = true
  document.body.classList.add('loaded')
  try {
    const megabytes = (await loaded.load(LOAD_MS)) / 1e6
    throughput.show((1000 * megabytes) / (performance.now() - began))
    return `${megabytes.toFixed(1)} MB there and back`
  } finally {
    $('#load').disabled = !echo
    document.body.classList.remove('loaded')
  }
})

let [latestRoundTrip, sampledAt] = [null, performance.now()]

function sample() {
  const now = performance.now()
  const rate = echo ? echo.received / 1000 / (now - sampledAt) : null
  if (!echo) latestRoundTrip = null
  roundTrip.add(latestRoundTrip)
  roundTrip.show(latestRoundTrip)
  throughput.add(rate)
  if (rate && document.body.classList.contains('loaded')) throughput.show(rate)
  sampledAt = now
  if (!echo) return
  echo.received = 0
  const sent = performance.now()
  echo.datagram('').then(
    () => (latestRoundTrip = performance.now() - sent),
    () => (latestRoundTrip = null)
  )
}

$('#path').onchange = $('#retry').onclick = reconnect
setInterval(sample, SAMPLE_MS)
reconnect()
