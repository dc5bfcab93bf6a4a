// Players: each has a session, and sends 30 datagrams of 100 bytes a second to an echo.
// This runs on Deno and in a browser.
import { now, sleep } from './round.mjs'

const TICK = 1000 / 30
const players = []
let current

export function stamped(size) {
  const data = new Uint8Array(size)
  new DataView(data.buffer).setFloat64(0, now())
  return data
}

export const stampOf = (data) => new DataView(data.buffer, data.byteOffset).getFloat64(0)

// By default a session queues as little as one datagram, and drops the rest.
export function roomy(datagrams) {
  datagrams.incomingHighWaterMark = datagrams.outgoingHighWaterMark = 1024
  return datagrams
}

async function listen(readable) {
  for await (const data of readable) {
    if (current.covers(stampOf(data))) current.arrived(stampOf(data))
  }
}

export function join(session) {
  const datagrams = roomy(session.datagrams)
  listen(datagrams.readable)
  players.push((datagrams.createWritable?.() ?? datagrams.writable).getWriter())
}

async function play(round, writer, due) {
  for (; await sleep(due - now()), round.running; due += TICK) {
    const data = stamped(100)
    if (round.covers(stampOf(data))) round.expected++
    writer.write(data)
  }
}

// The players' ticks are spread evenly, so that their packets come one at a time.
export async function game(round, client, count) {
  current = round
  while (players.length < count) join(await client.connect())
  const began = now()
  for (let i = 0; i < count; i++) play(round, players[i], began + (i * TICK) / count)
}
