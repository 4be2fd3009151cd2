// origin.mjs PORT: the suite's origin on loopback. Its own entry point listens on every interface and serves files too.
import { existsSync } from 'node:fs'
import { createServer } from 'node:http'

const engine = [`${process.env.SUITE}/test-engine`, process.env.SUITE].find(existsSync)
const handlers = new Map()
for (const name of ['config', 'state', 'test']) {
  handlers.set(name, (await import(`${engine}/server/handle-${name}.mjs`)).default)
}

const server = createServer((request, response) => {
  const [, name, ...segments] = request.url.split('?')[0].split('/')
  if (handlers.has(name)) handlers.get(name)(segments, request, response)
  else response.writeHead(404).end()
})
// Closing an idle connection just as Envoy reuses it would fail a test at random.
server.keepAliveTimeout = 0
server.listen(Number(process.argv[2]), '127.0.0.1')
