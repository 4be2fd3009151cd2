// client.mjs URL [ID...]: runs the suite's tests for proxies, or the named ones, and prints their outcomes as JSON.
import { createRequire } from 'node:module'

const [url, ...only] = process.argv.slice(2)
const load = path => import(`${process.env.SUITE}/${path}`)
const fetch = createRequire(`${process.env.SUITE}/`)('node-fetch')
const { runTests, getResults } = await load('client/runner.mjs')

// The same groups as the suite's own command line runs.
const groups = [...(await load('tests/index.mjs')).default, (await load('tests/surrogate-control.mjs')).default]
const tests = groups.flatMap(group => group.tests).filter(test => only.length === 0 || only.includes(test.id))
await runTests([{ tests }], fetch, false, url)

const results = getResults()
const outcome = ({ id, kind = 'required', depends_on = [] }) =>
  [id, { kind, depends_on, failure: results[id] === true ? null : results[id].join(': ') }]
console.log(JSON.stringify(Object.fromEntries(tests.filter(test => test.id in results).map(outcome))))
