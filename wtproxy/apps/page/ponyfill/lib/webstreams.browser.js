/** @type {ReadableStream} */
// @ts-ignore
export const ReadableStream = globalThis.ReadableStream
/** @type {WritableStream} */
// @ts-ignore
export const WritableStream = globalThis.WritableStream
