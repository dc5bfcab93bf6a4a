// Works in which the backend offers more than a slow link can carry.
import { sendOnNewStream } from './deno.mjs'
import { roomy, stamped, stampOf } from './game.mjs'
import { frame, readFrames } from './media.mjs'
import { now, sleep } from './round.mjs'

const FRAMES = 30

// A stream tells the backend to start.
async function ask(session) {
  const { writable } = await session.createBidirectionalStream()
  await writable.getWriter().write(new Uint8Array(1))
}

// The backend's part: 100 datagrams of 1,000 bytes a second.
export async function offerDatagrams(_, session) {
  const writer = roomy(session.datagrams).writable.getWriter()
  for (let due = now(); ; due += 10) {
    await sleep(due - now())
    await writer.write(stamped(1000))
  }
}

// Takes the age of each datagram that arrives in the round.
export async function tooManyDatagrams(round, client) {
  const session = await client.connect('/datagrams')
  ;(async () => {
    for await (const data of roomy(session.datagrams).readable) {
      if (round.covers(now())) round.arrived(stampOf(data))
    }
  })()
  await ask(session)
}

// The backend's part: frames of 60 KB, 20 ms apart, a stream for each.
export async function offerFrames(_, session) {
  for (let number = 0, began = now(); number < FRAMES; number++) {
    await sleep(began + 20 * number - now())
    sendOnNewStream(session, frame(60000, number))
  }
}

// Takes the time from the round's beginning to each frame's end, and the order in which they end.
export async function tooManyFrames(round, client) {
  const session = await client.connect('/frames')
  const order = []
  readFrames(session, (_, number) => {
    order.push(number)
    round.arrived(round.from)
  })
  round.expected = FRAMES
  round.onBegin = () => ask(session)
  round.extra = () => ({ order })
}
