// An HTTP/2 echo client on @fails-components/webtransport.
import { runClient } from './driver.mjs'
import { WebTransport } from './node_library.mjs'

await runClient(WebTransport, { forceReliable: true })
